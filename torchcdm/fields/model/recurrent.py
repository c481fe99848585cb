"""One step of torch's recurrent cells and layers, on a batch-first state."""

from torch import Tensor, nn

from torchcdm.errors import FieldError, warn
from torchcdm.fields.layout import Layout, State

Recurrent = nn.RNNBase | nn.RNNCellBase

TIME_FIRST = (
    "A Map's inputs are time first, (T, B, m), even for a layer with batch_first=True. If yours "
    "are (B, T, m), pass inputs.transpose(0, 1)."
)


def check_input_order(inputs: Tensor, starts: int) -> None:
    """For a batch_first layer: refuse inputs that fit only batch first, and warn if both do."""
    if inputs.ndim < 3 or len(inputs) != starts or inputs.shape[1] == starts == 1:
        return
    if inputs.shape[1] not in (1, starts):
        raise ValueError(
            f"inputs of shape {tuple(inputs.shape)} fit a batch of {starts} only if they are "
            f"batch first. {TIME_FIRST}"
        )
    warn_of_input_order(inputs)


def warn_of_input_order(inputs: Tensor) -> None:
    warn(
        f"inputs of shape {tuple(inputs.shape)} fit in either order, and are read as {len(inputs)} "
        f"steps. {TIME_FIRST} To confirm the order, set the layer's batch_first to False."
    )


def check_recurrent(network: Recurrent, layout: Layout, inputs: Tensor | None) -> None:
    """Refuse a state or inputs that the network would misread."""
    name, width = type(network).__name__, network.hidden_size
    output = getattr(network, "proj_size", 0) or width
    if getattr(network, "bidirectional", False):
        raise FieldError(f"a bidirectional {name} is no dynamical system: it reads the future.")
    widths = [output, width] if isinstance(network, nn.LSTM | nn.LSTMCell) else [width]
    layers = (network.num_layers,) if isinstance(network, nn.RNNBase) else ()
    wanted = tuple((*layers, size) for size in widths)
    if layout.shapes != wanted and (layers != (1,) or layout.shapes != tuple(zip(widths))):
        shapes = " and ".join(f"(B, {', '.join(map(str, shape))})" for shape in wanted)
        raise ValueError(
            f"the state of this {name} must be {'a pair ' if len(widths) > 1 else ''}of shape "
            f"{shapes}, batch first, but one member has {' and '.join(map(str, layout.shapes))}."
        )
    if inputs is None and network.input_size != output:
        raise FieldError(
            f"this {name} cannot run in closed loop: it takes {network.input_size} inputs and "
            f"gives {output} outputs. Pass Map(network, inputs=...), with zeros for no input, or "
            "close the loop yourself, as in Map(lambda h: cell(readout(h), h))."
        )
    if inputs is not None and (inputs.shape[-1] if inputs.ndim > 1 else 1) != network.input_size:
        raise ValueError(
            f"inputs must have shape (T, {network.input_size}) or (T, B, {network.input_size}) "
            f"for this {name}, but got {tuple(inputs.shape)}."
        )


def recurrent_step(network: Recurrent, drive: Tensor | None, state: State) -> State:
    """The next state of a batch. With no `drive`, the top layer's output is fed back."""
    parts = state if isinstance(state, tuple) else (state,)
    size = len(parts[0])
    stacks = [part.reshape(size, -1, part.shape[-1]).transpose(0, 1) for part in parts]
    drive = stacks[0][-1] if drive is None else drive.reshape(size, -1).to(parts[0].dtype)
    if isinstance(network, nn.RNNCellBase):
        new = network(drive, state)
        return tuple(new) if isinstance(state, tuple) else new
    hidden = tuple(stack.contiguous() for stack in stacks)
    sequence = drive.unsqueeze(1 if network.batch_first else 0)
    if isinstance(state, tuple):
        pairs = zip(network(sequence, hidden)[1], parts, strict=True)
        return tuple(new.transpose(0, 1).reshape(old.shape) for new, old in pairs)
    return network(sequence, hidden[0])[1].transpose(0, 1).reshape(state.shape)
