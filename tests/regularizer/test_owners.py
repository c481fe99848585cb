"""A module that owns its regulariser, as Lightning's do, and a step under torch.compile."""

import copy
import io

import pytest
import torch
from torch import nn

import torchcdm as cdm

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
X = torch.linspace(-1, 1, 12).view(4, 3)
FIELDS = {
    "module": lambda owner: owner.net,
    "method": lambda owner: owner.forward,
    "itself": lambda owner: owner,
    "wrapped": lambda owner: cdm.Field(owner),
}
every_field = pytest.mark.parametrize("field", FIELDS)


def network():
    return nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 3))


class Owner(nn.Module):
    def __init__(self, field=None):
        super().__init__()
        self.net = network()
        if field is not None:
            self.regularizer = cdm.StabilityRegularizer(FIELDS[field](self), "volume")

    def forward(self, x):
        return self.net(x)


@every_field
def test_the_owner_works_as_any_module_does(field):
    owner, file = Owner(field).double().eval(), io.BytesIO()
    expected = cdm.entropy_flow(owner.net, X.double()).square().mean()
    torch.save(owner, file)
    file.seek(0)
    for each in (owner, copy.deepcopy(owner), torch.load(file, weights_only=False)):
        each.regularizer(X.double()).backward()
        assert each.regularizer(X.double()).item() == pytest.approx(expected.item())
        assert all(weight.grad is not None for weight in each.parameters())
    assert "StabilityRegularizer" in repr(owner)
    assert len(list(owner.named_parameters(remove_duplicate=False))) <= 12


@every_field
@pytest.mark.parametrize("assign", [False, True])
def test_checkpoints_pass_between_the_owner_with_and_without_it(field, assign):
    for source, target in ((Owner(), Owner(field)), (Owner(field), Owner())):
        nn.Sequential(target).load_state_dict(nn.Sequential(source).state_dict(), assign=assign)
        torch.testing.assert_close(target.net.state_dict(), source.net.state_dict())


def test_a_checkpoint_with_each_weight_twice_loads():
    """Release 0.1 wrote these."""
    weights, owner = network().state_dict(), Owner("module")
    prefixes = ("net.", "regularizer.field.")
    owner.load_state_dict({p + name: value for p in prefixes for name, value in weights.items()})
    torch.testing.assert_close(owner.net.state_dict(), weights)


def test_weights_that_only_the_regulariser_holds_are_saved_and_required():
    def owner():
        shared = network()
        field = nn.Sequential(shared, nn.Linear(3, 3))
        return nn.ModuleDict({"penalty": cdm.StabilityRegularizer(field, "volume"), "net": shared})

    source, target = owner(), owner()
    saved = source.state_dict()
    own = [name for name in saved if not name.startswith("net.")]
    assert own == ["penalty.field.1.weight", "penalty.field.1.bias"]
    target.load_state_dict(saved)
    torch.testing.assert_close(list(target.parameters()), list(source.parameters()))
    del saved[own[0]]
    with pytest.raises(RuntimeError, match="Missing key"):
        target.load_state_dict(saved)


@pytest.mark.parametrize("options", [{"penalty": "volume"}, {"penalty": "ftle", "horizon": 0.2}])
def test_a_whole_step_under_torch_compile_trains_as_it_does_without(options):
    def trained(wrap):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 3))
        regularizer = cdm.StabilityRegularizer(model, target=-2.0, **options)
        optimizer = torch.optim.SGD(model.parameters(), 0.1)

        @wrap
        def step(x):
            optimizer.zero_grad()
            (model(x).square().mean() + regularizer(x)).backward()
            optimizer.step()

        for _ in range(4):
            step(X)
        return list(model.parameters())

    torch.testing.assert_close(trained(torch.compile(backend="eager")), trained(lambda f: f))
