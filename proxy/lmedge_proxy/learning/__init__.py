"""Closes the loop: from traces back to the predictors."""
