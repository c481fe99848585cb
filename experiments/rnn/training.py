"""Fit the network to short stretches of the oscillator's orbits."""

import torch

import torchcdm as cdm
from experiments.rnn.model import STEP, Network, two_wells


def orbits(count, samples):
    """(samples, count, 2), from starts all over both wells."""
    x0 = (2 * torch.rand(count, 2) - 1) * torch.tensor([1.7, 1.0])
    return cdm.trajectory(two_wells, x0, STEP * torch.arange(samples)).x


def train(seed, steps, batch, window, rate):
    """Each window runs in closed loop, and its hidden states are held to those of its samples."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        data, network = orbits(2048, 3 * window), Network()
        optimizer = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99))
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, total_steps=steps)
        for _ in range(steps):
            first = ((len(data) - window) * torch.rand(batch) ** 2).long()
            truth = data[first + torch.arange(window + 1)[:, None], torch.randint(2048, (batch,))]
            encoded = network.encode(truth)
            states = [encoded[0]]
            for _ in range(window):
                states.append(network(states[-1]))
            hidden = torch.stack(states)
            loss = (network.read(hidden) - truth).norm(dim=-1).mean()
            loss = loss + 0.1 * (hidden - encoded).norm(dim=-1).mean()
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
            optimizer.step()
            schedule.step()
    return network
