// TypeORM by insert and update, which are quicker than save. Its subscriber never hears of a cascade.
import { DataSource, EntitySchema } from "typeorm";
import { documentOf } from "../rows.js";
import { chunks, createTables, PRAGMAS, STORED } from "./sqlite.js";

export async function create(path, large) {
  const text = { type: "text" };
  const integer = { type: "integer" };
  const id = { ...text, primary: true };
  const Host = new EntitySchema({ name: "Host", tableName: "Host", columns: { id, name: text } });
  const VM = new EntitySchema({
    name: "VM",
    tableName: "VM",
    columns: {
      id,
      name: text,
      host: text,
      cpu: integer,
      memory: integer,
      running: { type: "boolean" },
      [documentOf(large)]: { type: "simple-json" },
      revision: { ...integer, insert: false },
      ...(large && { labels: { type: "simple-json" } }),
    },
  });
  const source = await new DataSource({
    type: "better-sqlite3",
    database: path,
    entities: [Host, VM],
    prepareDatabase(sqlite) {
      for (const pragma of PRAGMAS) sqlite.pragma(pragma);
      createTables(sqlite, large);
    },
  }).initialize();

  const events = { created: 0, updated: 0 };
  const counter = (action) => (event) => {
    events[action] += Number(event.metadata.name === "VM");
  };
  source.subscribers.push({ afterInsert: counter("created"), afterUpdate: counter("updated") });
  const repository = source.getRepository(VM);
  const update = (id, cpu) => repository.update(id, { cpu, revision: () => "revision + 1" });
  const replace = (manager, { id, pod }) =>
    manager.update(VM, id, { pod, revision: () => "revision + 1" });
  return {
    events,
    load: (hosts, vms) =>
      source.transaction(async (manager) => {
        await manager.insert(Host, hosts);
        for (const chunk of chunks(vms, 100)) {
          await manager
            .createQueryBuilder()
            .insert()
            .into(VM)
            .values(chunk)
            .updateEntity(false)
            .execute();
        }
      }),
    get: (id) => repository.findOneBy({ id }),
    list: (host) => repository.find({ where: { host }, order: { id: "ASC" } }),
    replace: (row) => replace(source.manager, row),
    replaceMany: (rows) =>
      source.transaction(async (manager) => {
        for (const row of rows) await replace(manager, row);
      }),
    update,
    updateTogether: (ids, cpu) => Promise.all(ids.map((id) => update(id, cpu))),
    deleteHost: (id) => source.manager.delete(Host, id),
    stored: async () => (await source.query(STORED))[0],
    close: () => source.destroy(),
  };
}
