// The file that the SQL subjects share: modelwatch's tables, indexes and pragmas, with no journal.
import Database from "better-sqlite3";
import { documentOf } from "../rows.js";

export const PRAGMAS = ["journal_mode = WAL", "synchronous = NORMAL", "foreign_keys = ON"];

const LABEL_INDEX = `
  CREATE TABLE Label (name TEXT, value TEXT, owner TEXT, PRIMARY KEY (name, value, owner))
    STRICT, WITHOUT ROWID;
  CREATE TRIGGER label AFTER INSERT ON VM BEGIN
    INSERT INTO Label SELECT key, atom, NEW.id FROM json_each(NEW.labels);
  END;
  CREATE TRIGGER unlabel AFTER DELETE ON VM BEGIN
    DELETE FROM Label WHERE (name, value, owner) IN (SELECT key, atom, OLD.id FROM json_each(OLD.labels));
  END;`;

export function connect(path) {
  const sqlite = new Database(path);
  for (const pragma of PRAGMAS) sqlite.pragma(pragma);
  return sqlite;
}

export function createTables(sqlite, large) {
  return sqlite.exec(`
    CREATE TABLE Host (id TEXT NOT NULL PRIMARY KEY, name TEXT NOT NULL) STRICT;
    CREATE TABLE VM (
      id TEXT NOT NULL PRIMARY KEY, name TEXT NOT NULL,
      host TEXT NOT NULL REFERENCES Host ON DELETE CASCADE,
      cpu INTEGER NOT NULL, memory INTEGER NOT NULL, running INTEGER NOT NULL,
      ${documentOf(large)} TEXT NOT NULL, revision INTEGER NOT NULL DEFAULT 1 ${large ? ", labels TEXT NOT NULL" : ""}
    ) STRICT;
    CREATE INDEX byName ON VM (name, id);
    CREATE INDEX byHost ON VM (host, id);
    ${large ? LABEL_INDEX : ""}`);
}

export const STORED =
  "SELECT count(*) AS rows, sum(cpu >= 100) AS updated, sum(revision - 1) AS changes FROM VM";

export function common(sqlite) {
  return { stored: () => sqlite.prepare(STORED).get(), close: () => sqlite.close() };
}

export function* chunks(rows, size = 500) {
  for (let at = 0; at < rows.length; at += size) yield rows.slice(at, at + size);
}
