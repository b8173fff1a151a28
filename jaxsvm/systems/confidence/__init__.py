"""The probability that a decoded word is right, and the rejection of doubtful ones.

`evidence` measures each word, `verifier` compares it with examples, and `calibration`
turns both into a probability. `training` fits them, and `steadiness` finds no speech.
"""
