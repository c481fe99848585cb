"""Show a tanh RNN one symbol, and ask for it after many steps of noise."""

import torch
from torch import nn

import torchcdm as cdm
from experiments.common import panels
from experiments.training.study import compare, descend, dots

METHODS = {"none": False, "orthogonal start": False, "spectrum": True}
SYMBOLS, TEST_SEQUENCES = 8, 2000
MEMBERS = 8  # Of each batch, at which the penalty is measured.


def sequences(count, delay, noise):
    symbols = torch.randint(SYMBOLS, (count,))
    cue = nn.functional.one_hot(symbols, SYMBOLS).float()
    return torch.cat([cue[None], noise * torch.randn(delay, count, SYMBOLS)]), symbols


def run(seeds, tuning_seeds, weights, delay, noise, width, steps, batch, learning_rate, k, horizon):
    def trial(method, weight):
        rnn, head = nn.RNN(SYMBOLS, width), nn.Linear(width, SYMBOLS)
        test, answers = sequences(TEST_SEQUENCES, delay, noise)
        if method == "orthogonal start":
            nn.init.orthogonal_(rnn.weight_hh_l0)
        driven = cdm.Map(rnn, test[:, :MEMBERS])
        spectrum = cdm.StabilityRegularizer(driven, "spectrum", k=k, horizon=horizon)

        def loss():
            inputs, symbols = sequences(batch, delay, noise)
            states, _ = rnn(inputs)
            fit = nn.functional.cross_entropy(head(states[-1]), symbols)
            if method != "spectrum":
                return fit
            step = int(torch.randint(delay - horizon + 1, ()))
            driven.inputs = inputs[:, :MEMBERS]
            return fit + weight * spectrum(states[step, :MEMBERS].detach(), step + 1)

        descend([*rnn.parameters(), *head.parameters()], loss, steps, learning_rate, clip=1)
        with torch.no_grad():
            logits = head(rnn(test)[0][-1])
        driven.inputs = test[:, :MEMBERS]
        found = cdm.lyapunov_spectrum(driven, torch.zeros(MEMBERS, width), delay, transient=1, k=k)
        first, last = found.exponents.mean(0)[[0, -1]].tolist()
        return {
            "accuracy": (logits.argmax(1) == answers).float().mean().item(),
            "cross-entropy": nn.functional.cross_entropy(logits, answers).item(),
            "exponent 1": first,
            "exponent k": last,
        }

    rows = compare(trial, lambda row: row["cross-entropy"], METHODS, weights, tuning_seeds, seeds)
    figure, (left, right) = panels(1, 2, 1.7, sharey=True)
    dots(left, rows, "accuracy")
    dots(right, rows, "exponent 1")
    left.axvline(1 / SYMBOLS, color="black", linewidth=0.5, linestyle=":")
    left.set(xlabel="accuracy (dotted: chance)", xlim=(0, 1.03))
    right.set(xlabel="largest exponent, per step")
    return figure, rows
