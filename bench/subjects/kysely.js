import { Kysely, SqliteDialect, sql } from "kysely";
import { chunks, common, connect, createTables } from "./sqlite.js";

export function create(path, labelled) {
  const sqlite = createTables(connect(path), labelled);
  const db = new Kysely({ dialect: new SqliteDialect({ database: sqlite }) });
  const encode = (row) => ({
    ...row,
    running: Number(row.running),
    disks: JSON.stringify(row.disks),
    ...(labelled && { labels: JSON.stringify(row.labels) }),
  });
  const decode = (row) => {
    row.running = row.running === 1;
    row.disks = JSON.parse(row.disks);
    if (labelled) row.labels = JSON.parse(row.labels);
    return row;
  };
  const select = db.selectFrom("VM").selectAll();
  const update = (id, cpu) =>
    db.updateTable("VM").set({ cpu, revision: sql`revision + 1` }).where("id", "=", id).execute();
  return {
    ...common(sqlite),
    load: (hosts, vms) =>
      db.transaction().execute(async (tx) => {
        await tx.insertInto("Host").values(hosts).execute();
        for (const chunk of chunks(vms))
          await tx.insertInto("VM").values(chunk.map(encode)).execute();
      }),
    get: async (id) => decode(await select.where("id", "=", id).executeTakeFirst()),
    list: async (host) =>
      (await select.where("host", "=", host).orderBy("id").execute()).map(decode),
    update,
    updateTogether: (ids, cpu) => Promise.all(ids.map((id) => update(id, cpu))),
    deleteHost: (id) => db.deleteFrom("Host").where("id", "=", id).execute(),
  };
}
