"""The sizes past which input is refused, each well above what real work needs."""

# One file read into memory, after unpacking.
MAX_FILE_BYTES = 2**30
# One read of a recording, per channel: 4.6 hours at 16 kHz.
MAX_AUDIO_SAMPLES = 2**28
MIN_SAMPLE_RATE = 1_000
MAX_SAMPLE_RATE = 768_000
# One feature matrix, frames times dimensions: 19 hours of 39 coefficients.
MAX_FEATURE_VALUES = 2**28
# One command of a wav.scp.
MAX_COMMAND_SECONDS = 600
# Words in one scored utterance: two hours of speech, and 1.6 GB to align.
MAX_ALIGNED_WORDS = 20_000
# Alternations within alternations in a transcript.
MAX_ALTERNATION_DEPTH = 20
# Arcs, and nodes, of one lattice: as read, or as a language model expands it.
MAX_LATTICE_ARCS = 5_000_000
# Arcs times slots (two a word) when a lattice is aligned to a word string.
MAX_LATTICE_ALIGNMENT_CELLS = 2**25
# The n-grams of one ARPA file, and its order.
MAX_NGRAMS = 50_000_000
MAX_NGRAM_ORDER = 32
# Frames times word boundaries of one search: 50 s with 5,000 words of triphones.
MAX_SEARCH_CELLS = 2**29
# Frames times tied states of one pruned search: 20 minutes with 2,000 states.
MAX_FRAME_SCORES = 2**28
# The hypotheses that it keeps, and the pronunciations of a search that prunes none.
MAX_ACTIVE = 500_000
MAX_EXACT_PRONUNCIATIONS = 8_000
# One model file or checkpoint, after unpacking.
MAX_MODEL_BYTES = 2**32
# The JSON tree in one: a dictionary of a million pronunciations.
MAX_MODEL_HEADER_BYTES = 2**27
# The means of an imported HTK model, padded to the largest mixture: 50,000 x 64 x 39.
MAX_IMPORTED_VALUES = 2**27
# Phones of an imported cross-word model, whose table holds their cube.
MAX_CONTEXT_PHONES = 320
# The triphones that its words can form: every one of 125 phones.
MAX_TRIPHONES = 2_000_000
# A word network without its null arcs: the copies of words, and the links between them.
MAX_GRAMMAR_WORDS = 100_000
MAX_GRAMMAR_LINKS = 5_000_000
# One line of a JSON Lines manifest, in characters.
MAX_JSON_LINE = 2**24
# The files among which moved ones are sought, besides four for each that is missing.
MAX_SEARCHED_FILES = 200_000
# A written grammar: brackets and rules within one another, and its network's arcs.
MAX_GRAMMAR_DEPTH = 100
MAX_GRAMMAR_ARCS = 500_000
