"""The front end: fitting, results, summaries, plots and saving."""
