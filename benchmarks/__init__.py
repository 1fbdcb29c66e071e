"""Speed, memory and calibration. docs/performance.md and docs/intervals.md hold the results."""
