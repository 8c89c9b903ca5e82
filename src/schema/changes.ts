import { type Column, isWritten } from "../model/column.js";
import { initialValue } from "../model/ddl.js";
import type { Shape } from "../model/shape.js";
import type { Cause } from "./refusal.js";

/** How a model in the file becomes the caller's model of that name. */
export interface Change {
  readonly from: Shape;
  readonly to: Shape;
  /** For a column of `to`, the column whose values it keeps. */
  readonly sources: ReadonlyMap<Column, Column>;
  readonly rekeyed: boolean;
  /** What forbids the change, whatever the rows are. */
  readonly causes: readonly Cause[];
  /** Columns of `to` that a cause is about, and whose rows are therefore not worth checking. */
  readonly refused: ReadonlySet<Column>;
}

export function compare(from: Shape, to: Shape, drop: ReadonlySet<string>): Change {
  const sources = new Map<Column, Column>();
  const refused = new Set<Column>();
  const causes: Cause[] = [];
  const unclaimed = new Map(from.byName);

  for (const [column, source] of pairColumns(from, to, drop)) {
    unclaimed.delete(source.name);
    const problem = whyNotKept(source, column);
    if (!problem) {
      sources.set(column, source);
    } else if (isWritten(source) && !drop.has(source.at)) {
      causes.push({
        ...column.subject,
        text: `${column.at} ${problem}. Undo that, or list "${source.at}" in drop to lose its values.`,
      });
      refused.add(column);
    }
  }
  for (const source of unclaimed.values()) {
    if (!isWritten(source) || drop.has(source.at)) continue;
    causes.push({
      ...source.subject,
      text:
        `${source.at} was removed. Mark its new name with .was("${source.name}"), ` +
        `or list "${source.at}" in drop to lose its values.`,
    });
  }

  const keyOf = ({ pk, naturalKey, keyParts }: Shape, place: (column: Column) => unknown): string =>
    JSON.stringify([
      place(pk),
      naturalKey.map(place).sort(),
      keyParts.map(place),
      !pk.tags.keyParts,
    ]);
  const rekeyed = keyOf(from, ({ index }) => index) !== keyOf(to, (it) => sources.get(it)?.index);
  if (rekeyed) {
    causes.push({
      model: to.name,
      text: `The key of ${to.name} changed. Undo that, or list "${to.name}" in drop to lose its rows.`,
    });
  }
  return { from, to, sources, rekeyed, causes, refused };
}

/**
 * For the columns of `to`, those of `from` that they were. `.was()` counts only where the file has
 * no column to keep under the new name, so it has no effect once it has done its work.
 */
function pairColumns(from: Shape, to: Shape, drop: ReadonlySet<string>): Map<Column, Column> {
  const pairs = new Map<Column, Column>();
  const unclaimed = new Map(from.byName);
  const claim = (column: Column, names: readonly string[]): void => {
    const source = names.map((name) => unclaimed.get(name)).find(Boolean);
    if (!source || pairs.has(column)) return;
    pairs.set(column, source);
    unclaimed.delete(source.name);
  };
  // One rename may free the name that another needs.
  for (let paired = -1; paired < pairs.size; ) {
    paired = pairs.size;
    for (const column of to.columns) {
      if (!unclaimed.has(column.name)) claim(column, column.was);
      else if (drop.has(column.at))
        claim(
          column,
          column.was.filter((name) => !to.byName.has(name)),
        );
    }
  }
  for (const column of to.columns) claim(column, [column.name]);
  return pairs;
}

function whyNotKept(source: Column, column: Column): string | undefined {
  if (source.type !== column.type) return `changed from ${source.type} to ${column.type}`;
  return isWritten(column) ? undefined : "became virtual";
}

/** SQL, over the old table, for the values that a written column starts with. */
export function carried({ sources }: Change, column: Column): string {
  return sources.get(column)?.sql ?? initialValue(column) ?? "NULL";
}
