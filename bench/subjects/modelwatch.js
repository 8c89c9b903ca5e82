import { Eq, MaxDetail, open } from "../../dist/index.js";
import { Host, vmModel } from "../rows.js";
import { STORED } from "./sqlite.js";

const models = [false, true].map((large) => vmModel(large));

export async function create(path, large, watchOptions) {
  const VM = models[Number(large)];
  const db = await open(path, [Host, VM]);
  const events = { created: 0, updated: 0, deleted: 0 };
  const watch = db.watch(VM, (event) => events[event.action]++, watchOptions);
  await watch.caughtUp();
  return {
    events,
    settle: () => watch.caughtUp(),
    load: (hosts, vms) => Promise.all([db.insertMany(Host, hosts), db.insertMany(VM, vms)]),
    get: (id) => db.get(VM, id),
    list: (host) => db.list(VM, { predicate: Eq("host", host), detail: MaxDetail }),
    replace: (row) => db.upsert(VM, row),
    replaceMany: (rows) => db.upsertMany(VM, rows),
    update: (id, cpu) => db.update(VM, { id, cpu }),
    updateTogether: (ids, cpu) => Promise.all(ids.map((id) => db.update(VM, { id, cpu }))),
    deleteHost: (id) => db.delete(Host, id),
    stored: () => db.query(STORED).one(),
    close: () => db.close(),
  };
}
