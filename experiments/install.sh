#!/usr/bin/env bash
# Installs the last commit outside the checkout, and runs the README's example: from a git URL,
# and from the wheel with every dependency at its lower bound. The tests then run at those bounds,
# and with the newest JAX, which needs a later Python: NEWEST_PYTHON, by default python3.13.
set -euo pipefail
checkout="$(cd "$(dirname "$0")/.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
export MPLBACKEND=Agg JAXGAM_CACHE_DIR="$work/cache"
git clone --quiet "$checkout" source
sed -n '/^```python/,/^```$/{/^```/!p}' source/README.md > example.py

"${NEWEST_PYTHON:-python3.13}" -m venv newest
newest/bin/pip install --quiet "jaxgam[test] @ git+file://$checkout"
newest/bin/python example.py

python3 -m venv oldest
grep -oE '"[a-z-]+>=[0-9.]+"' source/pyproject.toml | tr -d '"' | grep -v setuptools |
  sed 's/>=/==/' > bounds.txt
oldest/bin/pip wheel --quiet --no-deps ./source
wheel="$(echo jaxgam-*.whl)"
python3 -m zipfile --list "$wheel" | grep py.typed
oldest/bin/pip install --quiet --constraint bounds.txt "$wheel[test]"
oldest/bin/python example.py
cd source
rm -r jaxgam
../oldest/bin/python -m pytest -q -n auto --dist loadfile "$@"
../newest/bin/python -m pytest -q -n auto --dist loadfile "$@"
