import { setTimeout as sleep } from "node:timers/promises";
import { open } from "../dist/index.js";
import { vmId } from "./rows.js";
import { now } from "./watching.js";

const db = await open(process.argv[2]);
const commits = [];
db.on("commit", ({ position }) => commits.push([position, now()]));
for (let n = 0; n < 500; n++)
  await db.update(db.models.VM, { id: vmId(n), memory: n }).then(() => sleep(7));
await db.close();
await sleep(100);
process.send(commits, () => process.disconnect());
