"""The loop of a run: steps, stopping, reports and checkpoints."""

import time
from contextlib import closing, suppress
from dataclasses import asdict, replace

from nosd_torch.errors import InputError
from nosd_torch.kernels.workers import agree, sharing_bras
from nosd_torch.observables.operators import spin_square
from nosd_torch.run.monitor import Monitor
from nosd_torch.run.opening import Opening
from nosd_torch.run.result import Result, Step
from nosd_torch.run.roots import Finished, finish
from nosd_torch.run.store import Checkpoint, Folder
from nosd_torch.strategy.doubts import warn_of_spin
from nosd_torch.strategy.estimator import Gauge
from nosd_torch.strategy.projection import stairs
from nosd_torch.strategy.search import Search
from nosd_torch.strategy.starts import next_root

_SPIN_EVERY = 25  # steps between values of <S^2> in the log
_SAVE_SHARE = 0.1  # at most this share of the time goes to checkpoints
_DONE = {"converged": 1, "accuracy": 2}  # of several roots, the least finished one names the end


class Loop:
    """`parts` are the working states so far; the last is the one being optimised."""

    def __init__(
        self, opening: Opening, folder: Folder | None, stored: bool, started: float
    ) -> None:
        """With several ranks, `stored` is true on all, but only one has the folder."""
        self.opening, self.folder, self.stored = opening, folder, stored
        self.task, self.parts, earlier = opening.task, opening.parts, opening.earlier
        self.history = list(earlier.history) if earlier else []
        self.choices = list(earlier.choices if earlier else opening.choices)
        self._origin = started - (earlier.seconds if earlier else 0.0)
        self._deadline = started + self.task.effort.time_limit
        self._next_save = 0.0
        self._last: tuple[tuple[int, int], Finished] | None = None
        self.gauge = Gauge(
            self.task, earlier.points if earlier else [], self.parts[0].projector.rotates_spin
        )

    def _finished(self) -> Finished:
        """A target's confirmation serves the result too."""
        moment = len(self.history), len(self.parts)
        if self._last is None or self._last[0] != moment:
            self._last = moment, finish(self.task, self.parts)
        return self._last[1]

    def _save(self, stopped_by: str) -> Result:
        task, begun = self.task, time.monotonic()
        states, energies, spins = self._finished()
        result = Result(
            task.ham,
            states,
            energies,
            spins,
            time.monotonic() - self._origin,
            stopped_by,
            list(self.history),
            list(self.opening.trials),
            list(self.gauge.points),
            self.gauge.extrapolations(),
            self.gauge.fell_short(),
            list(self.choices),
        )
        if self.folder is not None:
            parts = [task.convert(x) for x in self.parts] if len(self.parts) > 1 else states
            with sharing_bras(False):
                self.folder.save(Checkpoint(result, task.problem, parts, task.effort.n_dets))
        agree(None)  # the other ranks wait here, and not in a sum on the device
        now, every = time.monotonic(), task.effort.checkpoint_every
        self._next_save = now + (every and max(every, (now - begun) / _SAVE_SHARE))
        return result

    def _reached(self, search: Search, estimate: float) -> bool:
        """The target applies to the last root, and is confirmed in double precision."""
        task, target = self.task, self.task.effort.target
        if target is None or len(self.parts) < task.problem.roots or estimate > target:
            return False
        return search.exact or bool(search.below) or agree(self._finished()[1][0] <= target)

    def _steps(self, search: Search, monitor: Monitor, caught: list[int]) -> str:
        """Step one root until something stops it. The roots still to come share the time left."""
        effort, now, taken = self.task.effort, time.monotonic(), 0
        deadline = now + (self._deadline - now) / (self.task.problem.roots - len(self.parts) + 1)
        while taken != effort.steps:
            now = time.monotonic()
            short = [now + x >= deadline for x in self.gauge.reserves(search.psi.n_dets)]
            interrupted, due, late, cramped = agree((bool(caught), now >= self._next_save, *short))
            if interrupted or late:
                return "interrupt" if interrupted else "time"
            if cramped and search.grows:
                search.hold()
            if due and self.stored:
                self._save("running")
            begun = time.monotonic()
            value, now, optimizer = search.step(), time.monotonic(), search.optimizer
            self.history.append(
                Step(now - self._origin, value, search.psi.n_dets, len(self.parts) - 1)
            )
            while search.choices:
                self.choices.append(f"step {len(self.history)}: {search.choices.pop(0)}")
            scalars = {
                "gradient_norm": optimizer.gradient_norm,
                "cancellation": optimizer.cancellation,
                "step_time": now - begun,
            }
            if self.stored and taken % _SPIN_EVERY == 0:
                scalars["spin_square"] = spin_square(search.psi)
            monitor.step(len(self.history), self.history[-1], search.exact, scalars)
            taken += 1
            root = len(search.below)
            if monitor.estimate(
                len(self.history), root, self.gauge.after_step(search, value)
            ) and self.gauge.accurate(root):
                return "accuracy"
            if self._reached(search, value):
                return "target"
            if search.converged:
                return "time" if search.held else "converged"
        return "steps"

    def _was_accurate(self, search: Search) -> bool:
        """Whether a resumed root has nothing left to do."""
        root, earlier = len(search.below), self.opening.earlier
        if not (earlier and self.gauge.accurate(root) and earlier.second_orders[root] is not None):
            return False
        return earlier.points[root][-1].n_dets == search.psi.n_dets

    def _optimise(self, search: Search, monitor: Monitor, caught: list[int]) -> str:
        """Optimise one root, and say why that ended."""
        root = len(search.below)
        if self._was_accurate(search):
            return "accuracy"
        reason = self._steps(search, monitor, caught)
        if reason == "interrupt":
            return reason
        monitor.estimate(len(self.history), root, self.gauge.at_end(search))
        return "accuracy" if self.gauge.accurate(root) else reason

    def _search(self, cold: bool) -> Search:
        effort = self.task.effort
        effort = replace(effort, seed=effort.seed + len(self.history))
        *below, psi = self.parts
        return Search(psi, self.task.work, effort, below, stairs=stairs(self.task, psi), cold=cold)

    def run(self, caught: list[int], *, progress: bool, cold: bool) -> Result:
        """Optimise the remaining roots. `caught` fills when a signal arrives."""
        task, search, done = self.task, self._search(cold), len(self.history)
        steps = task.effort.steps and task.effort.steps * (task.problem.roots - len(self.parts) + 1)
        if self.stored:
            self._save("running")
        with closing(Monitor(progress, done, steps, task.ham.reference_energy)) as monitor:
            if self.folder is not None:
                monitor.open_log(
                    self.folder.events, asdict(task.problem) | asdict(task.effort), done
                )
            try:
                reasons = [self._optimise(search, monitor, caught)]
                while reasons[-1] != "interrupt" and len(self.parts) < task.problem.roots:
                    self.parts.append(next_root(task, self.parts, self.opening.starts))
                    reasons.append(self._optimise(self._search(cold), monitor, caught))
            except (
                RuntimeError,
                InputError,
                MemoryError,
            ):  # such as a dead rank: keep the last step
                with sharing_bras(False), suppress(RuntimeError, InputError, MemoryError):
                    if self.folder is not None:
                        self._save("running")
                raise
            result = self._save(min(reversed(reasons), key=lambda x: _DONE.get(x, 0)))
            monitor.scalars(
                result.steps, {"final_energy": result.energy, "spin_square": result.spin_square}
            )
        self.gauge.warn_if_short(result.stopped_by)
        warn_of_spin(task, self.opening.higher, result.energy, result.spin_square)
        return result
