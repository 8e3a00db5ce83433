"""What our tools share."""

import signal
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ctapipe.core import Provenance, Tool, ToolConfigurationError
from traitlets.config import Config

from .. import __version__
from ..core.numerics.compiled import COMPILE_NOTICE
from ..engine.config_checks import flatten_config
from ..io.config_file import PARSERS, read_config
from ..reconstructor import ShowerModel3DReconstructor


def _one_value_each(argv: Sequence[str], options: Sequence[str]) -> list[str]:
    """Rewrite ``--gamma a b`` as ``--gamma a --gamma b``, which is what traitlets reads."""
    out: list[str] = []
    current = None
    for word in argv:
        if word.startswith("-"):
            current = word if word in options else None
        elif current is not None and out[-1] != current:
            out.append(current)
        out.append(word)
    return out


class Model3DTool(Tool):
    """A ctapipe tool that reads the same configuration files as ``ctapipe-process``."""

    #: Options that take several values at once.
    listing_options: tuple[str, ...] = ()

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.version = __version__

    def initialize(self, argv: Sequence[str] | None = None) -> None:
        """Read the command line and the configuration files."""
        words = sys.argv[1:] if argv is None else argv
        try:
            super().initialize(_one_value_each(words, self.listing_options))
        except ToolConfigurationError as error:  # ctapipe wraps ours, and adds its class's name
            cause = error.__cause__
            raise cause if isinstance(cause, ToolConfigurationError) else error from None
        if self.extra_args:
            raise ToolConfigurationError(
                f"Unexpected arguments {self.extra_args}. Each needs an option before it."
            )
        self.update_config(flatten_config(self.config))
        if self.quiet:
            COMPILE_NOTICE.clear()

    def load_config_file(self, path: str | Path) -> None:
        """Read a configuration file, also one with an empty section or in another encoding."""
        if Path(path).suffix not in PARSERS:
            return super().load_config_file(path)
        self.update_config(Config(read_config(Path(path))))
        Provenance().add_input_file(path, role="Tool Configuration", add_meta=False)

    def require(self, **options: object) -> None:
        """Refuse to run without some options."""
        for name, value in options.items():
            if value is None or value == []:
                raise ToolConfigurationError(f"{self.name} needs --{name.replace('_', '-')}.")

    def require_plots(self) -> None:
        """Refuse to run without the optional libraries that draw and evaluate."""
        if missing := [name for name in ("matplotlib", "pyirf") if find_spec(name) is None]:
            raise ToolConfigurationError(
                f"{self.name} needs {' and '.join(missing)}. Install ctapipe_3dmodel with its "
                "extra [all]."
            )

    def check_target(self, output: Path, inputs: Sequence[Path]) -> None:
        """Refuse an output that is an input, or that exists without ``--overwrite``."""
        if output.exists() and any(output.samefile(path) for path in inputs):
            raise ToolConfigurationError(
                f"The output {output} is also an input. Choose another name."
            )
        if output.exists() and not self.overwrite:
            raise ToolConfigurationError(
                f"The output {output} exists. Add --overwrite, or choose another name."
            )

    def use_monitoring(self, paths: Sequence[Path]) -> None:
        """Configure monitoring files, if there are any, as for ``ctapipe-process``."""
        if paths:
            self.config.ProcessorTool.monitoring_source_list = ["HDF5MonitoringSource"]
            self.config.HDF5MonitoringSource.input_files = paths

    def reconstructor_for(self, path: Path, **traits: Any) -> ShowerModel3DReconstructor:
        """Return the configured reconstructor for a file's instrument."""
        return ShowerModel3DReconstructor.from_file(path, parent=self, **traits)

    @classmethod
    def main(cls) -> None:
        """Run as a program. A scheduler's SIGTERM cleans up like Ctrl-C."""
        signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
        cls().run()
