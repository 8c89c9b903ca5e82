import { show } from "../arguments.js";
import { QueryError } from "../errors.js";
import { fold } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";
import { type RawStatement, running } from "../read/raw/statement.js";
import { nameAt, outerWords, targetOf } from "../read/raw/tokens.js";
import { readObjects } from "../schema/format.js";

const WRITES = ["insert", "replace", "update", "delete", "with"];
const DEFINITIONS = ["create", "drop", "alter", "analyze", "reindex"];
/** These size and tune the writer, and have no bearing on what it commits. */
const PRAGMAS = ["max_page_count", "cache_size", "optimize"];

/** Admits only statements that can break neither the transaction nor the journal. */
export function planExecute(statement: RawStatement): (session: Session) => { changes: number } {
  const { sql, params } = statement;
  const refuse = (reason: string): never => {
    throw new QueryError(`execute cannot run ${show(sql)}: ${reason}`);
  };
  const words = outerWords(sql);
  const [verb = ""] = words;

  if (WRITES.includes(verb)) {
    const target = targetOf(words) ?? refuse("it does not write. Use query.");
    if (isReserved(target)) refuse(`${target} is the store's own. Write to the models' tables.`);
    if (words.some((word, index) => word === "or" && words[index + 1] === "rollback")) {
      refuse("OR ROLLBACK would end the transaction. Leave it out, and catch the error.");
    }
    return (session) => ({ changes: running(statement, () => session.run(sql, params).changes) });
  }

  if (verb === "select" || verb === "values") refuse("it does not write. Use query.");
  if (!DEFINITIONS.includes(verb) && !(verb === "pragma" && PRAGMAS.includes(nameAt(words, 1)))) {
    refuse(
      "it takes INSERT, UPDATE, DELETE, definitions of your own tables, indexes and views, and " +
        `PRAGMA ${PRAGMAS.join(", ")}. For transactions use db.transaction or db.begin.`,
    );
  }
  if (verb === "create" && words[1] === "trigger") {
    refuse("a trigger could change rows behind the journal's back. Use a watch.");
  }
  return (session) => {
    const before = protectedSchema(session);
    running(statement, () => session.once(sql, params));
    // The caller undoes a job that throws.
    if (protectedSchema(session) !== before) {
      refuse(
        "it would change the store's own tables, or make a temporary object. Change the models.",
      );
    }
    return { changes: 0 };
  };
}

function isReserved(name: string): boolean {
  return name.startsWith("_") || name.startsWith("sqlite_");
}

/** The models' tables, all that has a reserved name or is on such a table, and temporary objects. */
function protectedSchema(session: Session): string {
  const objects = [...readObjects(session).values()];
  const models = new Set(
    objects.filter(({ name }) => name.startsWith("_")).map(({ table }) => fold(table)),
  );
  return JSON.stringify([
    objects.filter(
      ({ name, table }) => isReserved(name) || isReserved(table) || models.has(fold(name)),
    ),
    session.rows("SELECT sql FROM temp.sqlite_schema WHERE name NOT GLOB 'sqlite_*'"),
  ]);
}
