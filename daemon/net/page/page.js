document.getElementById("meminfo").textContent = await (await fetch("meminfo")).text();
