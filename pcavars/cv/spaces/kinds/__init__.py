"""The kinds of internal feature: each class has its values, gradient, PLUMED lines, words and storage."""
