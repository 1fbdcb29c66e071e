"""What was seen of a population, a part each. A study's likelihood is their sum."""
