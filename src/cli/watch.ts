import { isDeepStrictEqual } from "node:util";
import { And, type ChangeEvent, type Model, Selector, type Store } from "../index.js";
import { type Column, type Shape, shapeOf } from "../store/inspect.js";
import { fittedLines, type Line, plainLine } from "./event-lines.js";
import { type FieldTerm, toPredicate } from "./field-selector.js";
import { fieldsNamed, modelNamed, modelsWith, withStore } from "./lookup.js";
import {
  type Format,
  pick,
  print,
  type Row,
  toCsv,
  toIndentedJson,
  toJson,
  toText,
} from "./output.js";
import { terminalWidth } from "./width.js";
import { toYaml } from "./yaml.js";

interface Options {
  readonly selector?: string;
  readonly fieldSelector?: readonly FieldTerm[];
  readonly fields?: readonly string[];
  readonly since?: number;
  readonly snapshot: boolean;
  readonly output: Format;
}

export function watch(file: string, names: readonly string[], options: Options): Promise<void> {
  return withStore(file, async (db) => {
    const { selector = "", fieldSelector = [], fields, since, snapshot, output } = options;
    const models = names.length ? names.map((name) => modelNamed(db, name)) : all(db, options);
    const shapes = models.map((model) => shapeOf(model));
    const chosen = new Map(shapes.map((it) => [it.name, fields && fieldsNamed(it, fields)]));
    const predicate =
      selector || fieldSelector.length
        ? And(Selector(selector), toPredicate(fieldSelector, shapes))
        : undefined;
    const events = db.changes(models, { predicate, since, snapshot });
    if (output === "csv") await print([toCsv(["id", "action", "kind", "key", "fields"])]);
    for await (const event of events) {
      if (event.action === "parity") {
        await print(FORMATS[output]({ id: event.id, action: event.action }, {}));
        continue;
      }
      const shape = shapeOf(db.models[event.kind]);
      const line = toLine(event, shape, chosen.get(event.kind));
      if (fields && line.changes && !Object.keys(line.changes).length) continue;
      const naming = pick(event.model, shape.naturalKey.length ? shape.naturalKey : [shape.pk]);
      await print(FORMATS[output](line, naming));
    }
  });
}

/** "All" means the models that have the labels and the fields which the options need. */
function all(db: Store, { selector, fieldSelector = [], fields = [] }: Options): Model[] {
  const models = Object.values(db.models).filter((model) => !selector || shapeOf(model).labels);
  if (!models.length)
    throw new Error(`The store has no models${selector ? " with labels" : ""} to watch.`);
  return modelsWith(models, [...fields, ...fieldSelector.map((term) => term.field)]);
}

function toLine(event: ChangeEvent, shape: Shape, columns?: readonly Column[]): Line {
  const { id, action, kind, model, labels } = event;
  const about = { id, action, kind, key: model[shape.pk.name], labels };
  const chosen = (row: Row): Row => (columns ? pick(row, columns) : row);
  if (event.action !== "updated") return { ...about, model: chosen(model) };
  const changes = Object.entries(chosen(event.updated))
    .filter(([name, to]) => !isDeepStrictEqual(model[name], to))
    .map(([name, to]) => [name, { from: model[name], to }]);
  return { ...about, changes: Object.fromEntries(changes) };
}

const FORMATS: Record<Format, (line: Line, naming: Row) => string[]> = {
  table(line, naming) {
    const room = terminalWidth();
    return room ? fittedLines(line, naming, room) : [plainLine(line)];
  },
  // A watch has no end at which to close an array.
  json: (line) => [terminalWidth() ? toIndentedJson(line) : toJson(line)],
  jsonl: (line) => [toJson(line)],
  csv: ({ id, action, kind, key, model, changes }) => [
    toCsv([id, action, kind ?? null, key ?? null, changes ?? model ?? null]),
  ],
  yaml: (line) => ["---", toYaml(line)],
  name: ({ key }) => (key === undefined ? [] : [toText(key)]),
};
