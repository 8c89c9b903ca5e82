import { FORMAT } from "../journal/log.js";
import type { SchemaObject } from "../model/ddl.js";
import { sameShape } from "../model/description.js";
import { Relations } from "../model/relations.js";
import type { Shape } from "../model/shape.js";
import { fold } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";
import { type Change, compare } from "./changes.js";
import { brokenReferences, brokenRules } from "./checks.js";
import { derivedDdl, type FileState, type Recorded, storeDdl } from "./format.js";
import { type Cause, refusal } from "./refusal.js";

/** What must happen for a file to fit the models. */
export interface Plan {
  readonly file: FileState;
  /** Every model that the file will have, named by the caller or not. */
  readonly relations: Relations;
  readonly dropped: readonly Shape[];
  readonly added: readonly Shape[];
  readonly changed: readonly Change[];
  /**
   * Unchanged models that count as migrated: they lost a trigger or an index to another program, or
   * their cascades now come back to them, which a store that is already open would not allow for.
   */
  readonly repaired: readonly Shape[];
}

export function isEmpty({ file, dropped, added, changed, repaired }: Plan): boolean {
  return (
    file.format === FORMAT && dropped.length + added.length + changed.length + repaired.length === 0
  );
}

/**
 * Reads and never writes. Throws a `SchemaError` with every cause where there is no way.
 * The `emptied` models are made anew.
 */
export function plan(
  session: Session,
  file: FileState,
  shapes: readonly Shape[],
  drop: ReadonlySet<string>,
  emptied: ReadonlySet<string>,
): Plan {
  const causes: Cause[] = [];
  const added: Shape[] = [];
  const changed: Change[] = [];
  const kept: Recorded[] = [];
  const dropped: Shape[] = [];

  const named = new Map(shapes.map((shape) => [shape.name, shape]));
  for (const recorded of file.recorded.values()) {
    const from = recorded.shape;
    const to = named.get(from.name);
    const empties = emptied.has(from.name);
    if (!empties && (to ? sameShape(from, to) : !drop.has(from.name))) {
      kept.push(recorded);
      continue;
    }
    const change = to && !empties && compare(from, to, drop);
    if (change && !(change.rekeyed && drop.has(from.name))) {
      changed.push(change);
      causes.push(...change.causes, ...brokenRules(session, change));
    } else {
      dropped.push(from);
      if (to) added.push(to);
    }
  }

  const freed = new Set(dropped.map(({ name }) => fold(name)));
  const fresh = shapes.filter(({ name }) => !file.recorded.has(name));
  added.push(...fresh);
  for (const { name } of [...fresh, ...(file.format ? [] : storeDdl)]) {
    const taken = freed.has(fold(name)) ? undefined : file.objects.get(fold(name));
    if (!taken) continue;
    causes.push({
      text: file.recorded.has(taken.name)
        ? `${name} differs only in case from the model ${taken.name}. Keep that spelling.`
        : `${name} is the name of someone else's ${taken.type}. Use another name or another file.`,
    });
  }

  const all = [...kept.map(({ shape }) => shape), ...changed.map(({ to }) => to), ...added];
  const unnamed = all.filter(({ name }) => !named.has(name));
  const stranded = strandedReferences(unnamed, all);
  if (stranded.length) throw refusal(session.path, [...causes, ...stranded]);

  const relations = new Relations(all);
  causes.push(...brokenReferences(session, relations, changed, added));
  if (causes.length) throw refusal(session.path, causes);

  const isMissing = ({ name }: SchemaObject): boolean => !file.objects.has(fold(name));
  const before = new Relations([...file.recorded.values()].map(({ shape }) => shape));
  const repaired = kept.filter(
    (it) =>
      derivedDdl(it, relations).some(isMissing) ||
      (relations.cascadesIntoItself(it.shape) && !before.cascadesIntoItself(it.shape)),
  );
  return { file, relations, dropped, added, changed, repaired: repaired.map(({ shape }) => shape) };
}

/** References, of models that the caller did not name, to a model that is going. */
function strandedReferences(unnamed: readonly Shape[], all: readonly Shape[]): Cause[] {
  const keyTypes = new Map(all.map(({ name, pk }) => [fold(name), pk.type]));
  return unnamed.flatMap(({ name, columns }) =>
    columns.flatMap(({ at, type, tags: { reference } }) =>
      reference && keyTypes.get(fold(reference.target)) !== type
        ? {
            text: `${at} refers to ${reference.target}. Keep that model and its key, or change or drop ${name}.`,
          }
        : [],
    ),
  );
}
