import { eq, sql } from "drizzle-orm";
import { drizzle } from "drizzle-orm/better-sqlite3";
import { integer, sqliteTable, text } from "drizzle-orm/sqlite-core";
import { documentOf } from "../rows.js";
import { chunks, common, connect, createTables } from "./sqlite.js";

export function setUp(path, large) {
  const sqlite = createTables(connect(path), large);
  const Host = sqliteTable("Host", { id: text().primaryKey(), name: text() });
  const VM = sqliteTable("VM", {
    id: text().primaryKey(),
    name: text(),
    host: text(),
    cpu: integer(),
    memory: integer(),
    running: integer({ mode: "boolean" }),
    [documentOf(large)]: text({ mode: "json" }),
    revision: integer().default(1),
    ...(large && { labels: text({ mode: "json" }) }),
  });
  const db = drizzle(sqlite);
  const queries = {
    get: (id) => db.select().from(VM).where(eq(VM.id, id)),
    list: (host) => db.select().from(VM).where(eq(VM.host, host)).orderBy(VM.id),
    update: (id, cpu) =>
      db.update(VM).set({ cpu, revision: sql`revision + 1` }).where(eq(VM.id, id)),
    replace: ({ id, pod }) =>
      db.update(VM).set({ pod, revision: sql`revision + 1` }).where(eq(VM.id, id)),
    deleteHost: (id) => db.delete(Host).where(eq(Host.id, id)),
  };
  return { sqlite, db, Host, VM, queries };
}

export function create(path, large) {
  const { sqlite, db, Host, VM, queries } = setUp(path, large);
  return {
    ...common(sqlite),
    load: (hosts, vms) =>
      db.transaction((tx) => {
        tx.insert(Host).values(hosts).run();
        for (const chunk of chunks(vms)) tx.insert(VM).values(chunk).run();
      }),
    get: (id) => queries.get(id).get(),
    list: (host) => queries.list(host).all(),
    replace: (row) => queries.replace(row).run(),
    replaceMany: (rows) =>
      db.transaction(() => {
        for (const row of rows) queries.replace(row).run();
      }),
    update: (id, cpu) => queries.update(id, cpu).run(),
    updateTogether(ids, cpu) {
      for (const id of ids) queries.update(id, cpu).run();
    },
    deleteHost: (id) => queries.deleteHost(id).run(),
  };
}
