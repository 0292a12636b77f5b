"""One task over many inputs, in this process or on the workers of a Dask cluster."""

import io
import itertools
import operator
import pickle
import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from functools import lru_cache
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import cloudpickle
import jax
import jaxlib

import jaxeco
from jaxeco.errors import InputError
from jaxeco.execution.arithmetic import precision_name
from jaxeco.execution.local_code import is_local
from jaxeco.system import Model

if TYPE_CHECKING:  # Dask is optional
    from distributed import Client

ClientChoice: TypeAlias = "Client | str | None"  # a string is a scheduler's address
Jobs = Iterator[tuple[Any, Any]]  # each a key, which stays here, and an input

# Tasks sent ahead, per thread of the cluster and at the least: enough for an adaptive cluster to see a queue.
_AHEAD, _FEWEST_AHEAD = 4, 64
# A mistyped address should fail soon, and a busy scheduler still answer.
_CONNECT_SECONDS = 10


def results_of(task: Callable[[Any], Any], jobs: Jobs, client: ClientChoice) -> Generator[tuple[Any, Any]]:
    """Each job's key and result, in the order in which they finish."""
    if client is None:
        yield from ((key, task(inputs)) for key, inputs in jobs)
    elif isinstance(client, str):
        with _connect(client) as own:
            yield from _on_cluster(task, jobs, own)
    else:
        yield from _on_cluster(task, jobs, client)


def check_client(client: object) -> None:
    if isinstance(client, str) and not client.strip():  # Dask would start a cluster of its own.
        raise InputError("the scheduler's address is empty; give one such as tcp://127.0.0.1:8786")
    if client is not None and not isinstance(client, str | _distributed().Client):
        raise InputError(
            f"client must be a dask.distributed.Client or a scheduler's address, not {type(client).__name__}; "
            "for a cluster, pass Client(cluster)"
        )


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise InputError('running on a cluster needs Dask; install it with pip install "jaxeco[dask]"') from None
    return distributed


def _connect(address: str) -> "Client":
    try:
        return _distributed().Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address!r} ({error}); give the address that `dask scheduler` printed"
        ) from None


def _on_cluster(task: Callable[[Any], Any], jobs: Jobs, client: "Client") -> Iterator[tuple[Any, Any]]:
    distributed = _distributed()
    keys: dict[Any, Any] = {}
    finishing = distributed.as_completed(loop=client.loop)
    lost = (distributed.client.FutureCancelledError, distributed.client.ClosedClientError)
    try:
        # As a task and not as scattered data, so that the scheduler can make it again when a worker dies.
        packed = client.submit(bytes, _packed(task), pure=False)
        # The scheduler unpickles every task. These hold only bytes and Python's own functions, so it needs no jaxeco.
        run_chunk = client.submit(pickle.loads, pickle.dumps(_run_chunk), pure=False)
        while True:
            ahead = max(_AHEAD * sum(client.nthreads().values()), _FEWEST_AHEAD)
            for key, inputs in itertools.islice(jobs, max(ahead - len(keys), 0)):
                arguments = _versions(), precision_name(), packed, cloudpickle.dumps(inputs)
                future = client.submit(operator.call, run_chunk, *arguments, pure=False)
                keys[future] = key
                finishing.add(future)
            if not keys:
                return
            for future in finishing.next_batch():
                yield keys.pop(future), future.result()
    except distributed.KilledWorker:
        raise ChildProcessError(
            "one chunk has killed several workers in turn; give them more memory, and look at their logs"
        ) from None
    except (*lost, distributed.comm.CommClosedError):
        raise ConnectionError("the connection to the Dask scheduler was lost") from None
    finally:
        for future in keys:
            future.release()


def _versions() -> dict[str, str]:
    return {module.__name__: module.__version__ for module in (jaxeco, jax, jaxlib)}


def _run_chunk(versions: dict[str, str], precision: str, packed: bytes, inputs: bytes) -> Any:
    for name, version in _versions().items():
        if version != versions[name]:
            raise InputError(f"a worker has {name} {version}, and this machine {versions[name]}; install the same")
    with jax.enable_x64(precision == "double"):
        return _unpacked(packed, precision)(pickle.loads(inputs))


@lru_cache(maxsize=4)
def _unpacked(packed: bytes, precision: str) -> Any:
    """Unpacking traces the model, in the precision that is in force."""
    return cloudpickle.loads(packed)


class _Packer(cloudpickle.Pickler):
    """A model travels as its functions, which the worker traces again. Its fingerprint goes along, as a check."""

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, Model):
            return _traced_alike, (*value.__reduce__(), value.traced.equations.fingerprint)
        return super().reducer_override(value)


def _traced_alike(rebuild: Callable[..., Model], arguments: tuple[object, ...], fingerprint: str) -> Model:
    model = rebuild(*arguments)
    if model.traced.equations.fingerprint != fingerprint:
        with jax.enable_x64(precision_name() != "double"):  # A measure may hold a model of the other precision.
            if rebuild(*arguments).traced.equations.fingerprint != fingerprint:
                raise InputError(
                    f"on a worker, the functions of {model.name} give other equations than when the Model was made: "
                    "an array or other value that they read has been edited since, or differs there. "
                    "Make the Model again, or put that value in params"
                )
    return model


def _packed(task: object) -> bytes:
    """With the code of the user's own files in it, since a worker can import only what is installed."""
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            file = vars(module).get("__file__") if type(module) is ModuleType and module.__name__ == name else None
            is_users = file and file.endswith(".py") and is_local(file)
            if is_users and name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            _Packer(packed := io.BytesIO()).dump(task)
            return packed.getvalue()
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"the model or the measure cannot be sent to the workers ({error}); "
                "have it read only numbers, arrays and functions"
            ) from error
