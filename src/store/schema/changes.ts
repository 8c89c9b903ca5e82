import { type Column, isWritten } from "../../model/column.js";
import { initialValue } from "../../model/ddl.js";
import type { Shape } from "../../model/shape.js";

/** How a model in the file becomes the caller's model of that name. */
export interface Change {
  readonly from: Shape;
  readonly to: Shape;
  /** For a column of `to`, the column whose values it keeps. */
  readonly sources: ReadonlyMap<Column, Column>;
  /** What forbids the change, whatever the rows are. Each ends with its remedy. */
  readonly causes: readonly string[];
  /** Columns of `to` that a cause is about, and whose rows are therefore not worth checking. */
  readonly refused: ReadonlySet<Column>;
}

export function compare(from: Shape, to: Shape, drop: ReadonlySet<string>): Change {
  const sources = new Map<Column, Column>();
  const refused = new Set<Column>();
  const causes: string[] = [];
  const unclaimed = new Map(from.byName);

  // Renames claim first, so that a new field may take the name that another has just given up.
  const renamed = to.columns.filter(({ name }) => !from.byName.has(name));
  for (const column of [...renamed, ...to.columns.filter(({ name }) => from.byName.has(name))]) {
    const names = renamed.includes(column) ? column.was : [column.name];
    const source = names.map((name) => unclaimed.get(name)).find(Boolean);
    if (!source) continue;
    unclaimed.delete(source.name);
    const problem = whyNotKept(source, column);
    if (!problem) {
      sources.set(column, source);
    } else if (isWritten(source) && !drop.has(source.at)) {
      causes.push(
        `${column.at} ${problem}. Undo that, or list "${source.at}" in drop to lose its values.`,
      );
      refused.add(column);
    }
  }
  for (const source of unclaimed.values()) {
    if (!isWritten(source) || drop.has(source.at)) continue;
    causes.push(
      `${source.at} was removed. Mark its new name with .was("${source.name}"), ` +
        `or list "${source.at}" in drop to lose its values.`,
    );
  }

  const keysOf = (shape: Shape): (readonly Column[])[] => [
    [shape.pk],
    shape.naturalKey,
    shape.keyParts,
  ];
  const before = keysOf(from);
  const sameKeys = keysOf(to).every(
    (key, index) =>
      key.length === before[index]?.length &&
      key.every((column, place) => sources.get(column) === before[index]?.[place]),
  );
  if (!sameKeys || !from.pk.tags.keyParts !== !to.pk.tags.keyParts) {
    causes.push(
      `The key of ${to.name} changed. Undo that, or list "${to.name}" in drop to lose its rows.`,
    );
  }
  return { from, to, sources, causes, refused };
}

function whyNotKept(source: Column, column: Column): string | undefined {
  if (source.type !== column.type) return `changed from ${source.type} to ${column.type}`;
  return isWritten(column) ? undefined : "became virtual";
}

/** SQL, over the old table, for the values that a written column starts with. */
export function carried({ sources }: Change, column: Column): string {
  return sources.get(column)?.sql ?? initialValue(column) ?? "NULL";
}
