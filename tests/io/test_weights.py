import pytest
import safetensors.torch
import torch
from torch import nn

from torchcdm.io.weights import load_weights


def network(width=4):
    return nn.Sequential(nn.Linear(2, width), nn.BatchNorm1d(width), nn.Linear(width, 2))


def prefixed(prefix, state):
    return {prefix + key: value for key, value in state.items()}


def assert_loads(path, state, entry=None):
    model = network()
    load_weights(model, path, entry)
    torch.testing.assert_close(dict(model.state_dict()), dict(state), rtol=0, atol=0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "weights.pt"


@pytest.fixture
def state():
    return network().state_dict()


OPTIMIZER = {"state": {0: {"exp_avg": torch.zeros(4, 2)}}, "param_groups": [{"lr": 0.1}]}


class Settings(dict):
    """As EasyDict and its like are."""


LAYOUTS = {
    "subclass of dict": lambda s: Settings(epoch=3, model=Settings(s)),
    "bare": lambda s: s,
    "training": lambda s: {"epoch": 3, "model_state_dict": s, "optimizer": OPTIMIZER},
    "Lightning": lambda s: {"state_dict": prefixed("model.", s), "optimizer_states": [OPTIMIZER]},
    "parallel": lambda s: prefixed("module.", s),
    "compiled and parallel": lambda s: {"model": prefixed("_orig_mod.module.", s)},
    "compiled in part": lambda s: {k.replace("0.", "0._orig_mod."): v for k, v in s.items()},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_usual_checkpoints_load(path, state, layout):
    torch.save(LAYOUTS[layout](state), path)
    assert_loads(path, state)


def test_safetensors_load_under_any_name(path, state):
    safetensors.torch.save_file(prefixed("module.", state), path)
    assert_loads(path, state)


def test_tensors_tagged_as_cuda_load_on_the_cpu(path, state, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:0")
        torch.save(state, path)
    assert b"cuda:0" in path.read_bytes()
    assert_loads(path, state)


def test_float64_weights_are_not_rounded(path):
    state = {k: v / 3 if v.ndim else v for k, v in network().double().state_dict().items()}
    torch.save(state, path)
    assert_loads(path, state)


def test_a_choice_between_sets_of_weights_is_never_silent(path, state):
    other = network().state_dict()
    torch.save({"ema": other, "model": state}, path)
    with pytest.warns(RuntimeWarning, match="under 'model'.*another set under 'ema'"):
        assert_loads(path, state)
    assert_loads(path, other, "ema")
    torch.save({"student": state, "teacher": other}, path)
    with pytest.raises(ValueError, match=r"'student', 'teacher'.*weights\.pt:student"):
        load_weights(network(), path)


def test_tied_weights_need_saving_only_once(path):
    model = nn.Sequential(nn.Linear(2, 2, bias=False), nn.Linear(2, 2, bias=False))
    model[1].weight = model[0].weight
    torch.save({"0.weight": torch.eye(2)}, path)
    load_weights(model, path)
    assert model[1].weight.equal(torch.eye(2))


def test_mismatched_keys_are_listed(path):
    state = network(width=5).state_dict()
    state["3.bias"] = state.pop("2.bias")
    torch.save({"state_dict": state}, path)
    with pytest.raises(ValueError) as caught:
        load_weights(network(), path)
    assert "Missing from the file: 2.bias\n" in str(caught.value)
    assert "Not in the model: 3.bias\n" in str(caught.value)
    assert "0.weight is [5, 2] there, [4, 2] in the model" in str(caught.value)


def test_code_in_a_checkpoint_is_not_run(path, state, tmp_path):
    class MakesAFile:
        def __reduce__(self):
            return open, (str(tmp_path / "made"), "w")

    torch.save({"state_dict": state, "extra": MakesAFile()}, path)
    assert_loads(path, state)
    torch.save({"model": MakesAFile()}, path)
    with pytest.raises(ValueError, match="weights_only=True"):
        load_weights(network(), path)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: torch.save(network(), path), r"Sequential.*model\.state_dict\(\)"),
        (lambda path: torch.save([network(), OPTIMIZER], path), "not read: .*Sequential"),
        (lambda path: torch.save(torch.ones(2), path), "no state dict"),
        (lambda path: path.write_text("<html>Not found</html>"), "damaged"),
        (lambda path: path.write_text("version https://git-lfs"), "git lfs pull"),
        (lambda path: path.mkdir(), "folder"),
        (lambda path: None, "no file"),
    ],
)
def test_other_files_are_named_for_what_they_are(path, write, message):
    write(path)
    with pytest.raises(ValueError, match=message):
        load_weights(network(), path)
