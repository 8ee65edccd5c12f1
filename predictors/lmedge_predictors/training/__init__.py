"""Fits layer 3. Only the training process imports this, and with it XGBoost, LightGBM and SciPy."""
