"""`--method=structured`, `multiclass` and `cml`: a structured SVM rescores lattices."""

STORED = {"LogLinear": "rescorer", "SegmentSpace": "features"}
