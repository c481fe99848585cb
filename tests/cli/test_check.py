import json
from dataclasses import replace

import pytest
import torch

from torchcdm.cli.check import cases


@pytest.fixture
def with_cases(monkeypatch):
    monkeypatch.setattr(cases, "_MEMBERS", 2)
    return lambda *chosen: monkeypatch.setattr(cases, "CASES", chosen)


def test_each_engine_gives_the_known_answers(command, with_cases):
    run = command("check --json")
    assert run.code == 0 and run.data["passed"]
    assert run.data["versions"]["torch"] == torch.__version__ and "compiler" in run.data["tools"]
    trials = [trial for trial in run.data["trials"] if trial["device"] == "cpu"]
    assert len(trials) == 2 * len(cases.CASES)
    for trial in trials:
        assert trial["outcome"] == "passed" and not trial["notes"] and trial["second_seconds"] > 0


def test_a_missing_compiler_is_reported_and_is_no_failure(command, with_cases, monkeypatch):
    with_cases(cases.CASES[-1])
    monkeypatch.setenv("CC", "no-such-compiler")
    run = command("check --device cpu")
    assert run.code == 0 and "unavailable" in run.out and "no C compiler" in run.out


@pytest.mark.parametrize(
    ("errors", "outcome"),
    [
        (lambda bench: torch.tensor(0.1), "wrong"),
        (lambda bench: torch.tensor([0, torch.nan]), "wrong"),
        (lambda bench: torch.ones(2) @ torch.ones(3), "failed"),
    ],
)
def test_a_wrong_answer_or_an_error_fails_the_check(errors, outcome, command, with_cases):
    with_cases(replace(cases.CASES[0], errors=errors))
    run = command("check --json --device cpu")
    assert run.code == 1 and "NaN" not in run.out
    assert {trial["outcome"] for trial in json.loads(run.out)["trials"]} == {outcome}


def test_a_device_that_is_not_there_is_named(command):
    run = command("check --device cuda:99")
    assert run.code == 2 and "'cuda:99' cannot be used" in run.err
