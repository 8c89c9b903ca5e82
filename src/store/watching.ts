import { checkChoice, checkInteger, checkOptions, checkSignal } from "../arguments.js";
import { ValidationError } from "../errors.js";
import { routeOf } from "../journal/routing.js";
import type { Plan } from "../journal/start.js";
import type { Subject } from "../journal/subject.js";
import type { Watch, WatchOptions } from "../journal/types.js";
import type { Watcher } from "../journal/watcher.js";
import { MaxDetail } from "../model/limits.js";
import type { Detail } from "../model/tag-types.js";
import type { Model } from "../model/types.js";
import { columnsOf } from "../predicate/bind.js";
import { matcher } from "../predicate/matcher.js";
import { scan, toSelection } from "../read/select.js";
import type { Table, Tables } from "../schema/table.js";

export function planWatch<M extends Model, D extends Detail>(
  tables: Tables,
  models: M | readonly M[],
  given?: WatchOptions<M, D>,
): Plan {
  const options = checkOptions("A watch", given, [
    "snapshot",
    "predicate",
    "detail",
    "since",
    "signal",
  ]);
  const { snapshot = true, predicate, detail = MaxDetail, since, signal } = options;
  checkSignal(signal);
  const watched = [models].flat().map((model) => tables.of(model));
  if (!watched.length) throw new ValidationError("A watch needs at least one model.");
  const distinct = new Map(watched.map((table) => [table.shape.name, table]));
  return {
    subjects: [...distinct.values()].map((table) => toSubject(table, predicate, detail)),
    snapshot: checkChoice("snapshot", snapshot, [true, false]),
    since: since === undefined ? undefined : checkInteger("since", since, 0),
    signal,
  };
}

function toSubject(table: Table, predicate: unknown, detail: unknown): Subject {
  const selection = toSelection(table, { predicate, detail });
  const shown = selection.level.columns;
  const read = new Set([...shown, ...(selection.predicate ? columnsOf(selection.predicate) : [])]);
  return {
    shown: table.events(shown),
    read: table.events(table.shape.columns.filter((column) => read.has(column))),
    epoch: table.epoch,
    matches: selection.predicate && matcher(selection.predicate),
    route: selection.predicate && routeOf(table.shape.name, selection.predicate),
    checkCurrent: (session) => table.checkCurrent(session),
    scan: (session) => scan(session, selection),
  };
}

/** Shows a user no more of a watcher than the contract has. */
export function toWatch(watcher: Watcher): Watch {
  const end = (): void => void watcher.stop();
  return {
    id: watcher.id,
    get alive() {
      return watcher.alive;
    },
    get position() {
      return watcher.position;
    },
    get lag() {
      return watcher.lag;
    },
    caughtUp: () => watcher.caughtUp(),
    end,
    [Symbol.dispose]: end,
  };
}
