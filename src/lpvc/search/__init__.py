"""The candidates, the moves that give new ones, and the rule that chooses among them."""
