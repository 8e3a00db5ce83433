"""The base class of the tools: how they read options and configuration files, and common checks."""

import signal
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from types import FrameType
from typing import Any

from ctapipe.core import Provenance, Tool, ToolConfigurationError
from traitlets.config import Config

from .. import __version__
from ..engine.config_checks import flatten_config
from ..engine.threads import single_threaded_libraries
from ..io.config_file import CONFIG_PARSERS, read_config
from ..reconstructor import ShowerModel3DReconstructor

#: The optional libraries that the extras ``plots`` and ``all`` install.
_PLOT_LIBRARIES = ("matplotlib", "pyirf")
#: By the convention of shells, a process that a signal ends exits with this plus its number.
_SIGNAL_EXIT_STATUS_OFFSET = 128


class Model3DTool(Tool):
    """A ctapipe tool that reads the same configuration files as ``ctapipe-process``."""

    #: The options that may be followed by several values, as in ``--gamma a.h5 b.h5``.
    multi_value_options: tuple[str, ...] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Give each tool the docstring of its module as the description in ``--help``."""
        super().__init_subclass__(**kwargs)
        cls.description = sys.modules[cls.__module__].__doc__ or ""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.version = __version__

    @classmethod
    def main(cls) -> None:
        """Run the tool as a program."""
        # A batch system ends a job with SIGTERM. By default Python would then stop at once,
        # and leave its partial output files behind.
        signal.signal(signal.SIGTERM, _exit_with_cleanup)
        cls().run()

    def run(self, *args: Any, **kwargs: Any) -> None:
        """Run the tool as ctapipe does, but without the threads of the numerical libraries."""
        with single_threaded_libraries():
            super().run(*args, **kwargs)

    def initialize(self, argv: Sequence[str] | None = None) -> None:
        """Read the command line and the configuration files.

        Parameters
        ----------
        argv
            The arguments after the program's name. The default is those of this process.
        """
        arguments = sys.argv[1:] if argv is None else argv
        try:
            super().initialize(_repeat_option_for_each_value(arguments, self.multi_value_options))
        except ToolConfigurationError as error:
            # ctapipe wraps an error from `load_config_file` in a second one, whose message
            # includes the name of the exception class. The first message is clearer.
            if isinstance(error.__cause__, ToolConfigurationError):
                raise error.__cause__ from None
            raise error from None
        if self.extra_args:
            raise ToolConfigurationError(
                f"Unexpected arguments {self.extra_args}. Each needs an option before it."
            )
        self.update_config(flatten_config(self.config))

    def load_config_file(self, path: str | Path) -> None:
        """Read a configuration file. It may have empty sections, or be saved as UTF-16.

        Parameters
        ----------
        path
            A YAML, TOML or JSON file. Any other format is left to ctapipe.
        """
        if Path(path).suffix not in CONFIG_PARSERS:
            super().load_config_file(path)
            return
        self.update_config(Config(read_config(Path(path))))
        Provenance().add_input_file(path, role="Tool Configuration", add_meta=False)

    def require_options(self, **options: object) -> None:
        """Refuse to run if a required option was not given.

        Parameters
        ----------
        **options
            The value of each option, under its name on the command line with ``_`` for ``-``.
        """
        for name, value in options.items():
            if value is None or value == []:
                raise ToolConfigurationError(f"{self.name} needs --{name.replace('_', '-')}.")

    def require_plot_libraries(self) -> None:
        """Refuse to run if matplotlib or pyirf is not installed."""
        missing = [name for name in _PLOT_LIBRARIES if find_spec(name) is None]
        if missing:
            raise ToolConfigurationError(
                f"{self.name} needs {' and '.join(missing)}. Install ctapipe_3dmodel with its "
                "extra [all]."
            )

    def check_output_path(self, output: Path, inputs: Sequence[Path]) -> None:
        """Refuse an output file that is an input, or that exists without ``--overwrite``.

        Parameters
        ----------
        output
            The file that the tool will write.
        inputs
            The files that the tool reads. A link to one of them counts as that file.
        """
        if not output.exists():
            return
        if any(output.samefile(path) for path in inputs):
            raise ToolConfigurationError(
                f"The output {output} is also an input. Choose another name."
            )
        if not self.overwrite:
            raise ToolConfigurationError(
                f"The output {output} exists. Add --overwrite, or choose another name."
            )

    def use_monitoring(self, paths: Sequence[Path]) -> None:
        """Put monitoring files into the configuration, where ``ctapipe-process`` expects them.

        Parameters
        ----------
        paths
            ctapipe's HDF5 monitoring files. If there are none, the configuration is unchanged.
        """
        if paths:
            self.config.ProcessorTool.monitoring_source_list = ["HDF5MonitoringSource"]
            self.config.HDF5MonitoringSource.input_files = paths

    def build_reconstructor(self, path: Path, **traits: Any) -> ShowerModel3DReconstructor:
        """Build a reconstructor with the tool's configuration, for the instrument of a file.

        Parameters
        ----------
        path
            A ctapipe HDF5 file, which gives the subarray and the atmosphere.
        **traits
            Traits of the reconstructor. They take precedence over the configuration files, but
            not over an option such as ``--ShowerModel3DReconstructor.model``.

        Returns
        -------
        ShowerModel3DReconstructor
        """
        return ShowerModel3DReconstructor.from_file(path, parent=self, **traits)


def _repeat_option_for_each_value(
    arguments: Sequence[str], multi_value_options: Sequence[str]
) -> list[str]:
    """Rewrite ``--gamma a b`` as ``--gamma a --gamma b``, which is what traitlets reads."""
    rewritten: list[str] = []
    open_option = None
    for argument in arguments:
        if argument in multi_value_options:
            open_option = argument
        elif argument.startswith("-"):
            open_option = None
        elif open_option is not None and rewritten[-1] != open_option:
            # This is the second or a later value of the option.
            rewritten.append(open_option)
        rewritten.append(argument)
    return rewritten


def _exit_with_cleanup(signal_number: int, _frame: FrameType | None) -> None:
    """Raise SystemExit, so that all ``with`` and ``finally`` blocks finish, as after Ctrl-C."""
    sys.exit(_SIGNAL_EXIT_STATUS_OFFSET + signal_number)
