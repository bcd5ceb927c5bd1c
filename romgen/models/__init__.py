"""Full models: the `Model` class, its readers and the built-in examples."""
