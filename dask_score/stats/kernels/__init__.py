"""The compiled loops. A statistician need not read them: each docstring says what it adds up."""
