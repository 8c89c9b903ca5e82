// Finds, before anything is written, the rules of the new models that the stored rows break.
import { type Column, isWritten } from "../model/column.js";
import type { Relations } from "../model/relations.js";
import type { Shape } from "../model/shape.js";
import type { Session } from "../pool/session.js";
import { type Change, carried } from "./changes.js";
import type { Cause } from "./refusal.js";

/** Computed columns exist only once the table is rebuilt, which is when SQLite checks them. */
function isCheckable({ refused }: Change, column: Column): boolean {
  return isWritten(column) && !refused.has(column);
}

function rows(count: number): string {
  return count === 1 ? "1 row" : `${count} rows`;
}

export function brokenRules(session: Session, change: Change): Cause[] {
  const { from, to, sources } = change;
  const causes: Cause[] = [];
  for (const column of to.columns) {
    const source = sources.get(column);
    if (column.nullable || !isCheckable(change, column) || source?.nullable === false) continue;
    const empty = session.value<number>(
      `SELECT count(*) FROM ${from.sql} WHERE ${carried(change, column)} IS NULL`,
    );
    if (!empty) continue;
    causes.push({
      ...column.subject,
      text: source
        ? `${column.at} is now required, but is null in ${rows(empty)}. Fill it in first, or keep .nullable().`
        : `${column.at} is new and required, with no value for ${rows(empty)}. Give it .default() or .nullable().`,
    });
  }

  for (const { unique, columns } of to.indexes) {
    if (!unique || !columns.every((column) => isCheckable(change, column))) continue;
    const names = columns.map((_, index) => `c${index}`);
    const values = columns.map((column, index) => `${carried(change, column)} AS c${index}`);
    const shared = session.value<number | undefined>(
      `SELECT count(*) FROM (SELECT ${values.join()} FROM ${from.sql}) ` +
        `WHERE ${names.map((name) => `${name} IS NOT NULL`).join(" AND ")} ` +
        `GROUP BY ${names.join()} HAVING count(*) > 1`,
    );
    if (!shared) continue;
    causes.push({
      model: to.name,
      field: columns.length === 1 ? columns[0]?.name : undefined,
      text:
        `${columns.map(({ at }) => at).join(" with ")} must be unique, but is the same in ${rows(shared)}. ` +
        "Make the values differ first, or leave out the unique tag.",
    });
  }
  return causes;
}

export function brokenReferences(
  session: Session,
  relations: Relations,
  changed: readonly Change[],
  added: readonly Shape[],
): Cause[] {
  const changeOf = (shape: Shape): Change | undefined => changed.find(({ to }) => to === shape);
  return relations.all.flatMap(({ from, column, to, must }) => {
    const change = changeOf(from);
    const affected = change ? isCheckable(change, column) : added.includes(to);
    if (!must || !affected || added.includes(from)) return [];
    const targetKey = (changeOf(to)?.from ?? to).pk.sql;
    const targets = added.includes(to) ? "" : `SELECT ${targetKey} FROM ${to.sql}`;
    const value = change ? carried(change, column) : column.sql;
    const dangling = session.value<number>(
      `SELECT count(*) FROM ${from.sql} WHERE ${value} IS NOT NULL AND ${value} NOT IN (${targets})`,
    );
    const text =
      `${column.at} must refer to a ${to.name}, but in ${rows(dangling)} it would not. ` +
      "Correct or delete those first, or leave out +must.";
    return dangling ? { text, ...column.subject } : [];
  });
}
