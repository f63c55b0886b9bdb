"""Private sums over a tree: the root learns each total, and nobody learns an addend."""
