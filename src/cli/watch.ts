import { isDeepStrictEqual } from "node:util";
import { type ChangeEvent, type Model, type ParityEvent, Selector, type Store } from "../index.js";
import { shapeOf } from "../store/inspect.js";
import { modelNamed, withStore } from "./lookup.js";
import { type Format, print, toCsv, toJson, toText } from "./output.js";

interface Options {
  readonly selector?: string;
  readonly since?: number;
  readonly snapshot: boolean;
  readonly output: Format;
}

/** An event as it is printed: the whole row, or for an update the fields that changed. */
interface Line {
  readonly id: number;
  readonly action: string;
  readonly kind?: string;
  readonly key?: unknown;
  readonly labels?: readonly string[];
  readonly model?: Readonly<Record<string, unknown>>;
  readonly changes?: Readonly<Record<string, { from: unknown; to: unknown }>>;
}

export function watch(file: string, names: readonly string[], options: Options): Promise<void> {
  return withStore(file, async (db) => {
    const { selector, since, snapshot, output } = options;
    const predicate = selector === undefined ? undefined : Selector(selector);
    const models = names.length ? names.map((name) => modelNamed(db, name)) : all(db, !!selector);
    const events = db.changes(models, { predicate, since, snapshot });
    if (output === "csv") await print([toCsv(["id", "action", "kind", "key", "fields"])]);
    for await (const event of events) await print([FORMATS[output](toLine(db, event))]);
  });
}

/** With a selector, "all" means the models that have labels to select by. */
function all(db: Store, labelled: boolean): Model[] {
  const models = Object.values(db.models).filter((model) => !labelled || shapeOf(model).labels);
  if (models.length) return models;
  throw new Error(`The store has no models${labelled ? " with labels" : ""} to watch.`);
}

function toLine(db: Store, event: ChangeEvent | ParityEvent): Line {
  const { id, action } = event;
  if (event.action === "parity") return { id, action };
  const { kind, model, labels } = event;
  const about = { id, action, kind, key: model[shapeOf(db.models[kind]).pk.name], labels };
  if (event.action !== "updated") return { ...about, model };
  const changes = Object.entries(event.updated)
    .filter(([name, to]) => !isDeepStrictEqual(model[name], to))
    .map(([name, to]) => [name, { from: model[name], to }]);
  return { ...about, changes: Object.fromEntries(changes) };
}

function toTableLine({ id, action, kind, key, model, changes }: Line): string {
  const start = `${String(id || "snapshot").padEnd(16)}  ${action.padEnd(7)}`;
  if (kind === undefined) return start.trimEnd();
  const fields = changes
    ? Object.entries(changes).map(
        ([name, it]) => `${toText(name)}: ${toJson(it.from)} -> ${toJson(it.to)}`,
      )
    : Object.entries(model ?? {}).map(([name, value]) => `${toText(name)}: ${toJson(value)}`);
  return `${start}  ${toText(kind)} ${toText(key)}  ${fields.join(", ")}`;
}

const FORMATS: Record<Format, (line: Line) => string> = {
  table: toTableLine,
  // A watch has no end at which to close an array.
  json: toJson,
  jsonl: toJson,
  csv: ({ id, action, kind, key, model, changes }) =>
    toCsv([id, action, kind ?? null, key ?? null, changes ?? model ?? null]),
};
