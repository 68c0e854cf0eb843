from released import run

if __name__ == "__main__":
    run("paper.jacobian_cost")
