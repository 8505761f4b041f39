"""Tests of the balances on the readings alone, which do not depend on how the plant moves."""
