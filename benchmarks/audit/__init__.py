"""The audit: on generated cases, a number's error bar covers the truth or a warning names why."""
