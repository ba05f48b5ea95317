"""Readers for the public data sets. Each takes the folder that holds the file."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd


def command_line(description: str | None) -> argparse.Namespace:
    """The two arguments of an analysis: where its data are, and where its figures go."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that holds the data files")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for figures")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    return arguments


def spam(folder: Path) -> pd.DataFrame:
    """``Spam.txt``: UCI Spambase (Hopkins, Reeber, Forman and Suermondt).

    ``test`` marks the test rows of *The Elements of Statistical Learning* (ESL).
    """
    return pd.read_csv(folder / "Spam.txt")


def physicians(folder: Path) -> pd.DataFrame:
    """``lung.cancer.csv``: Doll and Hill, via Frome (1983) and the R package SMPracticals."""
    data = pd.read_csv(folder / "lung.cancer.csv", dtype={"cigarettes": str})
    for score, column in {"dose": "cigarettes", "duration": "years.smok"}.items():
        data[score] = pd.factorize(data[column])[0] + 1.0
    return data


def bioluminescence(folder: Path) -> pd.DataFrame:
    """Station 16 of ``ISIT.csv``: Gillibrand et al. (2007)."""
    return pd.read_csv(folder / "ISIT.csv").query("Station == 16")


def ozone(folder: Path) -> pd.DataFrame:
    """``LAozone.data``: Breiman and Friedman (1985), via ESL."""
    return pd.read_csv(folder / "LAozone.data")


def heart(folder: Path) -> pd.DataFrame:
    """``SAheart.data``: Rousseauw et al. (1983), via ESL."""
    return pd.read_csv(folder / "SAheart.data")


def haberman(folder: Path) -> pd.DataFrame:
    """``haberman.data``: Haberman (1976), UCI Machine Learning Repository."""
    data = pd.read_csv(folder / "haberman.data", names=["age", "year", "nodes", "status"])
    return data.assign(survived=np.where(data["status"] == 1, 1.0, 0.0))


def wage(folder: Path) -> pd.DataFrame:
    """``Wage.csv``: James, Witten, Hastie and Tibshirani, R package ISLR."""
    return pd.read_csv(folder / "Wage.csv")
