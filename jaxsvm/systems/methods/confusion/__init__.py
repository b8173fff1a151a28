"""`--method=confusion`: SVMs settle the commonest confusions in confusion networks."""

STORED = {"Combination": "rescorer", "Confusion": "rescorer", "PairScorer": "rescorer"}
