import os

# The idle threads of XGBoost, LightGBM and NumPy spin, which takes the cores from the tests that run beside them.
# The libraries read these as they are imported, and this file is imported first.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
