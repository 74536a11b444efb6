"""A stand-in for a GPU. Tensors stay on the CPU, but each remembers its device, and mixing two fails as torch's would."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

GPU = torch.device("cuda", 0)
# These take an index or a source from the host, or only look at the other tensor.
MAY_MIX = {"__getitem__", "__setitem__", "copy_", "_has_compatible_shallow_copy_type", "expand_as", "view_as"}
WAITING = {"item", "tolist", "nonzero", "__bool__", "__float__", "__int__"}


class FakeGpu(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.there, self.operations = WeakIdKeyDictionary(), 0
        self.uploads, self.synchronizations = 0, 0

    def _asked(self, name, args, kwargs):
        """The device that the call names, and its arguments with the CPU in that one's place."""
        if name == "cpu":
            return "cpu", args, kwargs
        if name == "to" and len(args) > 1 and isinstance(args[1], torch.Tensor):
            return "cuda" if args[1] in self.there else "cpu", args, kwargs
        if name in ("to", "_parse_to") and len(args) > 1 and isinstance(args[1], (str, torch.device)):
            return torch.device(args[1]).type, (args[0], "cpu", *args[2:]), kwargs
        if kwargs.get("device") is not None:
            return torch.device(kwargs["device"]).type, args, kwargs | {"device": "cpu"}
        if kwargs.get("pin_memory"):
            return None, args, kwargs | {"pin_memory": False}
        return None, args, kwargs

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, owner = function.__name__, getattr(getattr(function, "__self__", None), "__name__", None)
        if name in ("_parse_to", "device"):
            return function(*args, **kwargs or {})
        if name == "__get__" and owner == "device" and args[0] in self.there:
            return GPU
        asked, args, kwargs = self._asked(name, args, kwargs or {})
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        remote = any(each in self.there for each in tensors)
        if name == "__set__" and owner == "data":
            self.there.update({args[0]: True}) if args[1] in self.there else self.there.pop(args[0], None)
            return function(*args)
        if remote and name in ("numpy", "__array__"):
            raise TypeError("can't convert a tensor on the GPU to numpy")
        if remote and not asked:
            left = [each for each in tensors if each not in self.there and each.ndim]
            if left and (name not in MAY_MIX or (name.endswith("item__") and args[0] not in self.there)):
                raise RuntimeError(f"{name} got tensors on two devices")
        self.uploads += (asked == "cuda" and name in ("to", "tensor") and not remote) or (
            remote and name == "new_tensor"
        )
        self.synchronizations += remote and (asked == "cpu" or name in WAITING)
        result = function(*args, **kwargs)
        if asked and any(result is each for each in tensors) and (asked == "cuda") != (result in self.there):
            result = result.clone()
        if asked == "cuda" or (remote and not asked):
            self.operations += 1
            self.there.update({each: True for each in tree_leaves(result) if isinstance(each, torch.Tensor)})
        return result
