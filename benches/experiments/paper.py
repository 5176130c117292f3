"""The speed-ups that Meloni et al. (2022) measured on GPUs, from their Tables I and II."""

RESOLUTIONS, OUTPUTS, STAGES = (256, 1024), (1, 10, 100), (2, 4, 8)

# A row for each resolution and number of outputs. In it, the stages without CUDA graphs, then with.
TABLES = {
    ("a", "inference"): [
        (1.12, 1.17, 1.15, 1.89, 3.74, 6.41),
        (1.09, 1.12, 1.10, 1.68, 3.65, 6.46),
        (1.08, 1.11, 1.08, 1.72, 3.13, 5.05),
        (1.82, 3.28, 5.27, 1.86, 3.87, 7.14),
        (1.82, 3.21, 5.53, 1.88, 3.57, 6.65),
        (1.72, 2.79, 4.44, 1.69, 2.99, 4.81),
    ],
    ("a", "learning"): [
        (1.36, 1.45, 1.46, 1.96, 3.80, 7.16),
        (1.38, 1.42, 1.48, 1.99, 4.11, 7.45),
        (1.28, 1.46, 1.48, 1.99, 3.57, 6.70),
        (1.81, 3.43, 5.63, 1.95, 3.66, 6.61),
        (1.85, 3.63, 6.26, 1.95, 3.81, 7.37),
        (1.88, 3.39, 5.57, 1.89, 3.57, 6.35),
    ],
    # The paper does not say whether these two learn, so they stand beside both modes.
    ("b", None): [
        (1.16, 1.13, 1.06, 0.78, 2.59, 4.31),
        (1.11, 1.04, 1.00, 0.99, 2.55, 3.48),
        (1.10, 1.06, 1.00, 1.69, 2.67, 4.39),
        (1.63, 1.67, 1.18, 1.43, 2.61, 2.89),
        (1.66, 1.64, 1.38, 0.80, 1.64, 2.52),
        (1.43, 1.63, 1.49, 1.20, 1.24, 2.79),
    ],
    ("c", None): [
        (1.10, 1.07, 1.04, 1.40, 2.94, 2.11),
        (1.11, 1.04, 1.02, 1.77, 2.99, 4.50),
        (1.11, 1.06, 0.98, 1.66, 2.93, 4.31),
        (1.24, 1.23, 0.99, 1.42, 2.34, 1.50),
        (1.23, 1.20, 1.15, 1.07, 2.72, 3.88),
        (1.27, 1.22, 1.14, 1.69, 3.28, 2.94),
    ],
}


def speed_up(
    letter: str, mode: str, resolution: int, outputs: int, stages: int, graphs: bool
) -> float:
    table = TABLES[letter, mode if letter == "a" else None]
    row = table[len(OUTPUTS) * RESOLUTIONS.index(resolution) + OUTPUTS.index(outputs)]
    return row[len(STAGES) * graphs + STAGES.index(stages)]
