"""The statistical model: data, their sums, the energy, the noise and the normal equations."""
