"""Studies on romgen's public interface. `python -m experiments` runs them all."""
