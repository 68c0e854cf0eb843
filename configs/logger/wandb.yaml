kind: wandb
project: bjork
entity: null
mode: auto  # online if you are logged in, and otherwise offline
send_images: false
send_paths: false
