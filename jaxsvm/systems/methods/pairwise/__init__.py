"""`--method=svm`: one-versus-one SVMs on Fisher vectors relabel each decoded word."""

STORED = {"Pairwise": "rescorer"}
