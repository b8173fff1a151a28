"""`--method=mmi`, `mce` and the `sme_` family: discriminative training of the HMMs."""

STORED: dict[str, str] = {}
