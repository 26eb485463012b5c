"""Pictures. Matplotlib loads when one is drawn."""
