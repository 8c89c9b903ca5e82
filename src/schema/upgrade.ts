// From format 1 to format 2. The triggers and indexes follow from the models, as in any migration.
import { FORMAT } from "../journal/log.js";
import { adoptLog } from "../journal/tables.js";
import { startProbe } from "../journal/triggers.js";
import type { Shape } from "../model/shape.js";
import type { Session } from "../pool/session.js";
import { readObjects, storeDdl } from "./format.js";

/** Runs once the models' triggers are dropped. */
export function upgrade(session: Session): void {
  // The new name is also what fails every write and watch of a process that has the file open
  // with the release before, which would misread the new entries.
  session.once("ALTER TABLE _journal RENAME TO _changes");
  session.once("DROP TABLE _probe");
  const present = readObjects(session);
  for (const { name, sql } of storeDdl) if (!present.has(name)) session.once(sql);
  session.once(startProbe);
  adoptLog(session);
  session.once(`UPDATE _modelwatch SET format = ${FORMAT}`);
}

/** Format 1 refused a row whose computed document was JSON's null. Only a new table mends that. */
export function needsNewTable({ columns }: Shape): boolean {
  return columns.some(({ source, codec }) => source === "computed" && codec.document);
}
