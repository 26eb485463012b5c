"""The misfit, its preconditioner, and the steps that lower it. All is pure, and knows no effect or instrument."""
