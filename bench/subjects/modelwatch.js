import { Eq, open } from "../../dist/index.js";
import { Host, vmModel } from "../rows.js";
import { STORED } from "./sqlite.js";

const models = [false, true].map(vmModel);

export async function create(path, labelled) {
  const VM = models[Number(labelled)];
  const db = await open(path, [Host, VM]);
  const events = { created: 0, updated: 0, deleted: 0 };
  const watch = db.watch(VM, (event) => events[event.action]++);
  await watch.caughtUp();
  return {
    events,
    settle: () => watch.caughtUp(),
    load: (hosts, vms) => Promise.all([db.insertMany(Host, hosts), db.insertMany(VM, vms)]),
    get: (id) => db.get(VM, id),
    list: (host) => db.list(VM, { predicate: Eq("host", host) }),
    update: (id, cpu) => db.update(VM, { id, cpu }),
    updateTogether: (ids, cpu) => Promise.all(ids.map((id) => db.update(VM, { id, cpu }))),
    deleteHost: (id) => db.delete(Host, id),
    stored: () => db.query(STORED).one(),
    close: () => db.close(),
  };
}
