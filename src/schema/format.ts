// What a file says about itself. docs/storage.md describes the format.
import { SchemaError, StorageError } from "../errors.js";
import { logDdl } from "../journal/log.js";
import { journalDdl, supportDdl } from "../journal/triggers.js";
import { indexDdl, type SchemaObject } from "../model/ddl.js";
import { fromDescription } from "../model/description.js";
import { labelIndexDdl } from "../model/label-index.js";
import type { Relations } from "../model/relations.js";
import type { Shape } from "../model/shape.js";
import { fold, quote } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";

export const FORMAT = 1;

/** A model in a file. */
export interface Recorded {
  readonly shape: Shape;
  /** The journal position at which it was made or last migrated. */
  readonly epoch: number;
}

export interface FileObject extends SchemaObject {
  /** The table that an index or trigger is on. */
  readonly table: string;
}

export interface FileState {
  /** Whether the file has the store's own tables. */
  readonly isStore: boolean;
  readonly recorded: ReadonlyMap<string, Recorded>;
  /** By folded name. */
  readonly objects: ReadonlyMap<string, FileObject>;
}

export const storeDdl: readonly SchemaObject[] = [
  { type: "table", name: "_modelwatch", sql: "CREATE TABLE _modelwatch (format INTEGER)" },
  {
    type: "table",
    name: "_models",
    sql: "CREATE TABLE _models (name TEXT PRIMARY KEY, epoch INTEGER, description TEXT)",
  },
  ...logDdl,
  ...supportDdl,
];

export function viewName(model: string, epoch: number): string {
  return `_rows:${model}:${epoch}`;
}

/** All that a model has beside its table. It can be made anew from the table at any time. */
export function derivedDdl({ shape, epoch }: Recorded, relations: Relations): SchemaObject[] {
  const name = viewName(shape.name, epoch);
  const sql = `CREATE VIEW ${quote(name)} AS SELECT _rowid_ AS _rowid_, * FROM ${shape.sql}`;
  return [
    ...indexDdl(shape),
    ...labelIndexDdl(shape),
    ...journalDdl(shape, relations),
    { type: "view", name, sql },
  ];
}

/** The model that an object of `derivedDdl` belongs to: its name is `_purpose:Model…`. */
export function ownerOf({ name }: SchemaObject): string | undefined {
  return /^_[a-z]+:([^:(]+)/.exec(name)?.[1];
}

export function readObjects(session: Session): Map<string, FileObject> {
  const rows = session.rows<[SchemaObject["type"], string, string, string]>(
    "SELECT type, name, tbl_name, sql FROM main.sqlite_schema WHERE name NOT GLOB 'sqlite_*'",
  );
  return new Map(rows.map(([type, name, table, sql]) => [fold(name), { type, name, table, sql }]));
}

export function readFile(session: Session): FileState {
  const objects = readObjects(session);
  if (!objects.has("_modelwatch")) return { isStore: false, recorded: new Map(), objects };

  const format = session.value<number>("SELECT format FROM _modelwatch");
  if (format > FORMAT) {
    throw new SchemaError(
      `${session.path} has format ${format}, which is newer than this release's ${FORMAT}. ` +
        "Upgrade modelwatch to open it.",
    );
  }
  try {
    const lost = storeDdl.find(({ name }) => !objects.has(name));
    if (lost) throw new Error(`${lost.name} is missing`);
    const rows = session.rows<[string, number, string]>(
      "SELECT name, epoch, description FROM _models ORDER BY name",
    );
    const recorded = new Map<string, Recorded>();
    for (const [name, epoch, description] of rows) {
      if (!objects.has(fold(name))) throw new Error(`the table ${name} is missing`);
      recorded.set(name, { shape: fromDescription(name, description), epoch });
    }
    return { isStore: true, recorded, objects };
  } catch (cause) {
    if (cause instanceof StorageError) throw cause;
    throw new StorageError(
      `${session.path} is damaged: ${(cause as Error).message}. ` +
        "Restore a backup, or open it with reset: true to start empty.",
      { cause },
    );
  }
}
