"""What a study has done: its folder, its rows in Optuna's database, and which of them won."""
