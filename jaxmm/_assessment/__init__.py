"""How well a fitted model predicts its samples. The plots and the report draw on it."""
