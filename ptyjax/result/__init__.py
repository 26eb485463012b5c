"""What every solver returns, and the model that it stands for."""
