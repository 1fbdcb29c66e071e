"""Terms, time forms and groupings to numbered models, lazily."""
