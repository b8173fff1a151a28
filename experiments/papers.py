"""The README's table: each paper's gain beside ours, from the five papers' experiments.

python -m experiments.papers --tasks=tasks --work=work
"""

from experiments import (
  augmented_models,
  common,
  kernelized_log_linear,
  noise_robust_kernels,
  segmental_mbr,
  soft_margin_estimation,
)

# The link to each paper's page, and our baseline in words.
PAPERS = {
  augmented_models: (
    "[Augmented models](docs/augmented_models.md)",
    "Confusion networks on `books`",
  ),
  noise_robust_kernels: (
    "[Noise-robust kernels](docs/noise.md)",
    "VTS on noisy `strings`",
  ),
  segmental_mbr: ("[Segmental MBR](docs/confusion.md)", "MMI on `an4`"),
  kernelized_log_linear: (
    "[Kernelised log-linear models](docs/structured.md)",
    "VTS on noisy `strings`",
  ),
  soft_margin_estimation: (
    "[Soft margin estimation](docs/discriminative.md)",
    "ML on `books`",
  ),
}


def run(space: common.Workspace) -> None:
  rows = []
  for paper, (link, baseline) in PAPERS.items():
    printed, default = (
      paper.COMPARISON.gain(space, x.system) for x in (paper.AS_PRINTED, paper.DEFAULT)
    )
    theirs, ours = f"{paper.AS_PRINTED.printed:g}%", f"{paper.DEFAULT.title}: {default}"
    rows.append([link, baseline, theirs, printed, ours, f"`{paper.__name__}`"])
  header = "Paper", "Our baseline", "Its gain", "Its method here", "With our defaults"
  space.report("papers", common.table((*header, "Run with `python -m`"), rows))


if __name__ == "__main__":
  common.main(run)
