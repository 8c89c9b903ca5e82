// TinyBase holds every row in memory, and auto-saves each transaction's changes to tables.
import { createIndexes, createStore } from "tinybase";
import { createBetterSqlite3Persister } from "tinybase/persisters/persister-better-sqlite3";
import { connect, STORED } from "./sqlite.js";

export async function create(path) {
  const sqlite = connect(path);
  const store = createStore();
  const indexes = createIndexes(store)
    .setIndexDefinition("name", "VM", "name")
    .setIndexDefinition("host", "VM", "host");
  const config = { mode: "tabular", tables: { save: { Host: "Host", VM: "VM" } } };
  const persister = createBetterSqlite3Persister(store, sqlite, config, undefined, (error) => {
    throw error;
  });
  await persister.startAutoSave();
  store.addRowListener("VM", null, () => {});

  const write = (changes) => {
    store.transaction(changes);
    return new Promise((resolve) => persister.schedule(async () => resolve()));
  };
  const get = (id) => ({ id, ...store.getRow("VM", id) });
  const updateTogether = (ids, cpu) =>
    write(() => {
      for (const id of ids)
        store.setPartialRow("VM", id, { cpu, revision: store.getCell("VM", id, "revision") + 1 });
    });
  const replaceMany = (rows) =>
    write(() => {
      for (const { id, pod } of rows)
        store.setPartialRow("VM", id, { pod, revision: store.getCell("VM", id, "revision") + 1 });
    });
  return {
    load: (hosts, vms) =>
      write(() => {
        for (const { id, ...row } of hosts) store.setRow("Host", id, row);
        for (const { id, ...row } of vms) store.setRow("VM", id, { ...row, revision: 1 });
      }),
    get,
    list: (host) => indexes.getSliceRowIds("host", host).sort().map(get),
    replace: (row) => replaceMany([row]),
    replaceMany,
    update: (id, cpu) => updateTogether([id], cpu),
    updateTogether,
    deleteHost: (id) =>
      write(() => {
        for (const vm of indexes.getSliceRowIds("host", id)) store.delRow("VM", vm);
        store.delRow("Host", id);
      }),
    stored: () => sqlite.prepare(STORED).get(),
    async close() {
      await persister.destroy();
      sqlite.close();
    },
  };
}
